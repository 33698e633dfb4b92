// With an argument, that many workers get their connections from a primary process.
const cluster = require('cluster'), fs = require('fs'), http = require('http');
const workers = Number(process.argv[2] ?? 0);
if (cluster.isPrimary && workers) {
  for (let i = 0; i < workers; i++) cluster.fork();
} else {
  http.createServer((request, reply) => {
    reply.end(request.url == '/peer' ? request.socket.remoteAddress : fs.readFileSync('.' + request.url));
  }).listen(80);
}
