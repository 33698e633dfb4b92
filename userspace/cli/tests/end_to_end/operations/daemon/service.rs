//! The service that the tests attach to a daemon, in a process of its own.

use std::net::{Ipv6Addr, SocketAddr};
use std::{fs, future, io, process};

use shunt::Builder;
use shunt::tokio::{TcpListener, TcpSocket, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::task::JoinSet;

use super::peer::{LAST_WORDS, ORIGIN_PORT, Order, pattern};

/// A process's name that would break a label, a line or a terminal.
pub const HOSTILE_NAME: &str = "a\"}\\\n\x1b[2J\u{9b}b";

/// `role` is a port, a name, and any of `replace`, `reuseport`, `kernel` and `hostile-name`.
pub fn run(role: &str) -> ! {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = runtime.and_then(|runtime| runtime.block_on(serve(role)));
    if let Err(error) = &outcome {
        println!("failed: {:?}: {error}", error.kind());
    }
    process::exit(outcome.is_err().into())
}

async fn serve(role: &str) -> io::Result<()> {
    let words = Vec::from_iter(role.split(' '));
    let (port, name) = (words[0].parse().map_err(io::Error::other)?, words[1]);
    let has = |option| words.contains(&option);
    let process_name = if has("hostile-name") {
        HOSTILE_NAME
    } else {
        name
    };
    fs::write("/proc/self/comm", process_name)?;
    let builder = Builder::new("server0").replace(has("replace"));
    let _attached = (!has("kernel")).then(|| builder.attach()).transpose()?;
    let address = SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
    let listener = if has("reuseport") {
        let socket = TcpSocket::new_v6()?;
        socket.set_reuseport(true)?;
        socket.bind(address)?;
        socket.listen(1024)?
    } else {
        TcpListener::bind(address).await?
    };
    println!("ready: {name}");

    let mut clients = JoinSet::new();
    loop {
        let (stream, peer) = tokio::select! {
            biased;
            accepted = listener.accept() => accepted?,
            () = shunt::tokio::stopping() => break,
        };
        let greeting = format!("{name}\n");
        clients.spawn(async move {
            if let Err(error) = obey(stream, peer, greeting).await {
                println!("a stream ended: {:?}", error.kind());
            }
        });
    }
    println!("draining");
    clients.join_all().await;
    Ok(())
}

async fn obey(mut stream: TcpStream, peer: SocketAddr, greeting: String) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let order = Order::ALL[usize::from(stream.read_u8().await?)];
    stream.write_all(greeting.as_bytes()).await?;
    match order {
        Order::Echo => {
            let (mut reader, mut writer) = stream.split();
            tokio::io::copy(&mut reader, &mut writer).await.map(drop)
        }
        Order::WriteSome => {
            stream.write_all(&pattern(LAST_WORDS)).await?;
            println!("has written");
            future::pending().await
        }
        Order::Flood => {
            let piece = pattern(251 * 64);
            loop {
                stream.write_all(&piece).await?;
            }
        }
        Order::Ignore => {
            stream.peek(&mut [0]).await?;
            println!("has unread bytes");
            future::pending().await
        }
        Order::Proxy => {
            let mut origin = TcpStream::connect((peer.ip().to_canonical(), ORIGIN_PORT)).await?;
            copy_bidirectional(&mut stream, &mut origin).await.map(drop)
        }
    }
}
