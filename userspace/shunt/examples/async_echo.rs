//! The echo server again, on the tokio API.
//!
//! ```text
//! sudo async_echo --iface eth0 --listen 7000
//! ```

mod common;

use std::io;
use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Parser;
use shunt::tokio::{TcpListener, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

async fn echo(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut buffer = Vec::with_capacity(16 << 10);
    while stream.read_buf(&mut buffer).await? > 0 {
        stream.write_all(&buffer).await?;
        buffer.clear();
    }
    Ok(())
}

async fn accept(address: SocketAddr) -> io::Result<()> {
    let listener = TcpListener::bind(address).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        tokio::spawn(echo(stream));
    }
}

fn main() -> ExitCode {
    let options = common::Options::parse();
    let address = options.listen.into();
    let main = move |_| accept(address);
    common::serve(options.builder().and_then(|it| it.start_tokio(main)))
}
