//! The `axum` and `proxy` examples across hot restarts. `REPLACEMENTS=50` makes more of them.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;

use bytes::Bytes;
use h2::RecvStream;
use h2::client::SendRequest;
use shunt_testbed::{Process, Testbed, unnoticed};
use tungstenite::{Message, WebSocket};

use crate::examples::{example_command, run_example};
use crate::support::*;

fn read_head(mut stream: &TcpStream) -> io::Result<String> {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte)?;
        head.push(byte[0].into());
    }
    Ok(head)
}

fn get(mut stream: &TcpStream, path: &str, fields: &str) -> io::Result<String> {
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n{fields}\r\n").as_bytes())?;
    read_head(stream)
}

/// A WebSocket to the example's `/echo`, with tungstenite as the client.
struct EchoSocket(Mutex<WebSocket<TcpStream>>);

impl EchoSocket {
    fn open(bed: &Testbed) -> Self {
        let (socket, _) = tungstenite::client("ws://test/echo", connect(bed)).unwrap();
        Self(Mutex::new(socket))
    }

    fn assert_echoes(&self) {
        let (mut socket, message) = (self.0.lock().unwrap(), Message::binary(pattern(3000)));
        socket.send(message.clone()).unwrap();
        assert!(socket.read().unwrap() == message);
    }

    fn close(self) {
        let mut socket = self.0.into_inner().unwrap();
        socket.close(None).unwrap();
        assert!(socket.read().unwrap().is_close());
        assert_eq!(read_all(socket.get_ref()).unwrap(), b"");
    }
}

fn assert_exits_well(mut process: Process) {
    assert!(
        process.wait(TIMEOUT).unwrap().success(),
        "{}",
        process.output()
    );
}

/// Under wrk, with a WebSocket and a download open throughout.
fn assert_replaced_unnoticed(bed: &Testbed, name: &str, arguments: &str) -> io::Result<()> {
    let replacements = std::env::var("REPLACEMENTS").map_or(5, |count| count.parse().unwrap());
    let mut servers = vec![run_example(bed, name, arguments)];
    let (websocket, mut download) = (EchoSocket::open(bed), connect(bed));
    get(&download, "/download", "")?;
    let echo = || {
        websocket.assert_echoes();
        std::thread::sleep(std::time::Duration::from_millis(10));
        io::Result::Ok(())
    };
    let url = format!("http://{}/plaintext", address(&bed.server));
    unnoticed(&bed.client, &url, echo, || {
        servers.extend((0..replacements).map(|_| run_example(bed, name, arguments)));
        let mut body = vec![0; 8 << 20];
        download.read_exact(&mut body)?;
        assert!(body == pattern(body.len()));
        assert_eq!(bed.server.kernel_counter("TcpOutRsts")?, 0);
        Ok(())
    })?;
    websocket.assert_echoes();
    websocket.close();
    drop(download);
    let _newest = servers.pop();
    servers.into_iter().for_each(assert_exits_well);
    Ok(())
}

#[test]
fn no_client_notices_while_axum_is_replaced_under_start_tokio() -> io::Result<()> {
    assert_replaced_unnoticed(&testbed(2), "axum", "")
}

#[test]
fn no_client_notices_while_axum_is_replaced_under_install() -> io::Result<()> {
    assert_replaced_unnoticed(&testbed(2), "axum", "--install")
}

fn assert_proxy_replaced_unnoticed(arguments: &str) -> io::Result<()> {
    let bed = testbed(2);
    let upstream = Process::spawn(example_command(&bed.client, "axum", "--kernel"))?;
    upstream.wait_for_line("ready:", TIMEOUT)?;
    let upstream: SocketAddr = address(&bed.client);
    assert_replaced_unnoticed(&bed, "proxy", &format!("--upstream {upstream} {arguments}"))
}

#[test]
fn no_client_or_upstream_notices_while_the_proxy_is_replaced_under_start_tokio() -> io::Result<()> {
    assert_proxy_replaced_unnoticed("")
}

#[test]
fn no_client_or_upstream_notices_while_the_proxy_is_replaced_under_install() -> io::Result<()> {
    assert_proxy_replaced_unnoticed("--install")
}

#[test]
fn a_keep_alive_connection_closes_only_after_notice_or_idleness() -> io::Result<()> {
    let bed = testbed(1);
    let old = run_example(&bed, "axum", "--install");
    let (mut busy, mut idle, websocket) = (connect(&bed), connect(&bed), EchoSocket::open(&bed));
    let greet = |mut stream: &TcpStream| {
        let head = get(stream, "/plaintext", "").unwrap();
        stream.read_exact(&mut [0; "Hello, World!".len()]).unwrap();
        head.contains("connection: close")
    };
    assert!(!greet(&busy) && !greet(&idle));
    let _new = std::thread::scope(|scope| {
        scope.spawn(|| eventually("a reply said close", || greet(&busy)));
        run_example(&bed, "axum", "--install")
    });
    assert_eq!((busy.read(&mut [0])?, idle.read(&mut [0])?), (0, 0));
    // It has been silent for as long as the idle one.
    websocket.assert_echoes();
    websocket.close();
    drop((busy, idle));
    assert_exits_well(old);
    Ok(())
}

async fn begin_stream(client: &SendRequest<Bytes>, path: &str) -> Result<RecvStream, h2::Error> {
    let request = http::Request::get(format!("http://test{path}")).body(());
    let mut client = client.clone().ready().await?;
    let (reply, _) = client.send_request(request.unwrap(), true)?;
    Ok(reply.await?.into_body())
}

async fn finish_stream(mut stream: RecvStream) -> Vec<u8> {
    let mut body = Vec::new();
    while let Some(piece) = stream.data().await.transpose().unwrap() {
        stream.flow_control().release_capacity(piece.len()).unwrap();
        body.extend(piece);
    }
    body
}

#[test]
fn a_busy_http2_connection_is_sent_goaway_and_finishes_its_streams() {
    let bed = testbed(1);
    let old = run_example(&bed, "axum", "");
    let _new = in_runtime(&bed.client, async || {
        let stream = connect_from(&bed.client, address(&bed.server))
            .await
            .unwrap();
        stream.set_nodelay(true).unwrap();
        // The download that waits must leave the other streams some of the window.
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(1 << 20);
        let (client, connection) = builder.handshake(stream).await.unwrap();
        let connection = tokio::spawn(connection);
        let download = begin_stream(&client, "/download").await.unwrap();
        let new = run_example(&bed, "axum", "");
        let refusal = loop {
            match begin_stream(&client, "/plaintext").await {
                Ok(stream) => assert_eq!(finish_stream(stream).await, b"Hello, World!"),
                Err(error) => break error,
            }
        };
        assert!(refusal.is_go_away() && refusal.is_remote(), "{refusal}");
        assert_eq!(refusal.reason(), Some(h2::Reason::NO_ERROR));
        assert!(finish_stream(download).await == pattern(8 << 20));
        drop(client);
        connection.await.unwrap().unwrap();
        new
    });
    assert_exits_well(old);
}
