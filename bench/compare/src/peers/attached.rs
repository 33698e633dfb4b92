//! The least that a service on a daemon can be: it answers one request on each connection, and then
//! keeps the stream.

use std::io;
use std::net::Ipv4Addr;

use shunt::Builder;
use shunt::tokio::{TcpListener, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use super::{READ_SIZE, announce_ready, answer};

pub fn serve(builder: Builder, port: u16) -> io::Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(async {
        let _attached = builder.attach()?;
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await?;
        announce_ready();
        // Nothing reads this queue: it only keeps the streams open.
        let (keep, _kept) = mpsc::unbounded_channel();
        loop {
            let (stream, keep) = (listener.accept().await?.0, keep.clone());
            tokio::spawn(async move { answer_once(stream).await.map(|it| drop(keep.send(it))) });
        }
    })
}

async fn answer_once(mut stream: TcpStream) -> io::Result<TcpStream> {
    let mut request = [0; READ_SIZE];
    let len = stream.read(&mut request).await?;
    stream.write_all(answer(&request[..len]).bytes).await?;
    Ok(stream)
}
