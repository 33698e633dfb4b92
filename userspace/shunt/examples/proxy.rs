//! A TCP proxy with both of its sides on Shunt. Each direction can close without the other.
//!
//! ```text
//! sudo proxy --iface eth0 --listen 8080 --upstream 192.0.2.7:80
//! ```

mod common;

use std::io;
use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Parser;
use shunt::tokio::{TcpListener, TcpStream};

#[derive(Parser)]
struct Args {
    #[command(flatten)]
    options: common::Options,

    /// The server to pass connections on to
    #[arg(long, value_name = "ADDR:PORT")]
    upstream: SocketAddr,
}

async fn relay(client: &mut TcpStream, upstream: SocketAddr) -> io::Result<()> {
    let mut server = TcpStream::connect(upstream).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    match tokio::io::copy_bidirectional(client, &mut server).await {
        Ok(_) => Ok(()),
        Err(error) => server.set_zero_linger().and(Err(error)),
    }
}

async fn accept(address: SocketAddr, upstream: SocketAddr) -> io::Result<()> {
    let listener = TcpListener::bind(address).await?;
    loop {
        let (mut client, peer) = listener.accept().await?;
        tokio::spawn(async move {
            // A reset on both sides keeps a broken transfer from looking complete.
            if let Err(error) = relay(&mut client, upstream).await {
                eprintln!("{peer}: {error}");
                let _ = client.set_zero_linger();
            }
        });
    }
}

fn main() -> ExitCode {
    let Args { options, upstream } = Args::parse();
    let address = options.listen.into();
    let main = move |_| accept(address, upstream);
    common::serve(options.builder().and_then(|it| it.start_tokio(main)))
}
