//! Prometheus metrics and health checks, over HTTP on the kernel's stack.

mod prometheus;

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Weak;
use std::time::{Duration, Instant};

use socket2::Socket;

use super::readiness::Readiness;
use super::running::Running;
use super::{clients, processes};

const MOST_CLIENTS: usize = 64;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_HEAD: usize = 8192;

pub(super) fn bind(address: SocketAddr, inherited: Option<Socket>) -> io::Result<Socket> {
    let is_there = |socket: &Socket| socket.local_addr().is_ok_and(|own| own == address.into());
    if let Some(listener) = inherited.filter(is_there) {
        return Ok(listener);
    }
    TcpListener::bind(address).map(Socket::from).map_err(|error| {
        let message = format!(
            "cannot serve metrics on {address} ({error}): give `metrics` (--metrics) a free port \
             on one of this host's addresses"
        );
        io::Error::new(error.kind(), message)
    })
}

pub(super) fn serve(listener: Socket, running: &Running) {
    let admit = |_: &TcpStream, others: &[_]| make_room(others, running);
    clients::serve(listener, running, admit, |stream| answer(stream, running));
}

/// Stops reading from the oldest clients, so that idle ones cannot keep a health check out. One whose
/// request has arrived is still answered. Says whether the server is to go on.
fn make_room(others: &[Weak<TcpStream>], running: &Running) -> bool {
    let excess = (others.len() + 1).saturating_sub(MOST_CLIENTS);
    for oldest in others[..excess].iter().filter_map(Weak::upgrade) {
        // This fails only if the client has already gone.
        let _ = oldest.shutdown(Shutdown::Read);
    }
    // Their threads take a moment to end. Further clients wait in the backlog meanwhile.
    while others
        .iter()
        .filter(|other| other.strong_count() > 0)
        .count()
        >= 2 * MOST_CLIENTS
    {
        if !running.pause(Duration::from_millis(1)) {
            return false;
        }
    }
    true
}

/// The method and the path, or `None` for a malformed request.
fn read_request(mut stream: &TcpStream) -> io::Result<Option<(String, String)>> {
    let deadline = Instant::now() + CLIENT_TIMEOUT;
    let (mut head, mut len) = (vec![0; LONGEST_HEAD], 0);
    loop {
        // A timeout of zero is an error, which is what a late client should get.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let more = stream.read(&mut head[len..])?;
        len += more;
        let mut fields = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut fields);
        match request.parse(&head[..len]) {
            Ok(httparse::Status::Partial) if more > 0 => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|target| target.split('?').next());
                return Ok(request.method.map(String::from).zip(path.map(String::from)));
            }
            _ => return Ok(None),
        }
    }
}

fn answer(mut stream: &TcpStream, running: &Running) -> io::Result<()> {
    let (method, path) = read_request(stream)?.unwrap_or_default();
    let (status, body) = match method.as_str() {
        "GET" | "HEAD" => route(&path, running),
        "" => ("400 Bad Request", "bad request\n".to_owned()),
        _ => ("405 Method Not Allowed", "use GET\n".to_owned()),
    };
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body },
    );
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    stream.write_all(reply.as_bytes())
}

fn route(path: &str, running: &Running) -> (&'static str, String) {
    let (workers, ok) = (|| running.stack.statistics(), |_| "ok\n".to_owned());
    let outcome = match path {
        "/metrics" => workers().and_then(|statistics| {
            let processes = processes::attached(&running.stack)?.unwrap_or_default();
            Ok(prometheus::render(running, &statistics, &processes))
        }),
        "/healthz" => workers().map(ok),
        "/readyz" => match Readiness::of(&running.stack) {
            Readiness::Ready => workers().map(ok),
            not_ready => Err(io::Error::other(not_ready.to_string())),
        },
        _ => {
            return (
                "404 Not Found",
                "try /metrics, /healthz or /readyz\n".to_owned(),
            );
        }
    };
    match outcome {
        Ok(body) => ("200 OK", body),
        Err(error) => ("503 Service Unavailable", format!("{error}\n")),
    }
}
