//! An axum application over HTTP/1.1 and HTTP/2, on Shunt or, to compare, on the kernel's sockets.
//!
//! ```text
//! sudo axum --iface eth0 --listen 8080
//! curl --http2-prior-knowledge http://ADDRESS:8080/plaintext     # from another host
//! ```

mod common;
mod web;

use std::io;
use std::net::SocketAddr;
use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
struct Args {
    #[command(flatten)]
    options: common::Options,

    /// Use tokio's own sockets instead, with one thread on the first of the CPUs
    #[arg(long)]
    kernel: bool,
}

async fn on_shunt(address: SocketAddr) -> io::Result<()> {
    let (listener, app) = (shunt::tokio::TcpListener::bind(address).await?, web::app());
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        tokio::spawn(web::serve_connection(stream, app.clone()));
    }
}

#[tokio::main(flavor = "current_thread")]
async fn on_kernel(address: SocketAddr) -> io::Result<()> {
    let (listener, app) = (tokio::net::TcpListener::bind(address).await?, web::app());
    println!("ready: {address} on the kernel's sockets");
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        tokio::spawn(web::serve_connection(stream, app.clone()));
    }
}

fn main() -> ExitCode {
    let Args { options, kernel } = Args::parse();
    let address = options.listen.into();
    if !kernel {
        return common::serve(options.builder().start_tokio(move |_| on_shunt(address)));
    }
    common::exit_code(match options.cpus.into_iter().flatten().next() {
        Some(id) if !core_affinity::set_for_current(core_affinity::CoreId { id }) => {
            Err(io::Error::other(format!("cannot run on CPU {id}")))
        }
        _ => on_kernel(address),
    })
}
