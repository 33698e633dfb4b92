import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.Executors;

/** A selector thread accepts, and a pool of threads reads and writes with blocking calls. */
public class Server {
    public static void main(String[] arguments) throws Exception {
        var server = HttpServer.create(new InetSocketAddress(80), 128);
        server.setExecutor(Executors.newFixedThreadPool(4));
        server.createContext("/", exchange -> {
            var path = exchange.getRequestURI().getPath();
            var body = path.equals("/peer")
                ? exchange.getRemoteAddress().getAddress().getHostAddress().getBytes()
                : Files.readAllBytes(Path.of("." + path));
            exchange.sendResponseHeaders(200, body.length);
            exchange.getResponseBody().write(body);
            exchange.close();
        });
        server.start();
    }
}
