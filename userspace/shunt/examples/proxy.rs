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

    /// Run the proxy once, on a thread of its own, and not on each worker
    #[arg(long)]
    install: bool,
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

async fn accept(listener: TcpListener, upstream: SocketAddr) -> io::Result<()> {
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

#[tokio::main(flavor = "current_thread")]
async fn with_install(options: &common::Options, upstream: SocketAddr) -> io::Result<()> {
    let stack = options.builder()?.install()?;
    let listener = TcpListener::bind(SocketAddr::from(options.listen)).await?;
    println!("ready: {:?} with `install`", stack.local_addrs());
    tokio::select! {
        error = accept(listener, upstream) => error?,
        () = shunt::tokio::stopping() => {}
    }
    // The open connections need this thread until the stack has drained.
    tokio::task::spawn_blocking(move || stack.wait()).await?
}

fn main() -> ExitCode {
    let Args {
        options,
        upstream,
        install,
    } = Args::parse();
    if install {
        return common::exit_code(with_install(&options, upstream));
    }
    let address = SocketAddr::from(options.listen);
    let main = move |_| async move { accept(TcpListener::bind(address).await?, upstream).await };
    common::serve(options.builder().and_then(|it| it.start_tokio(main)))
}
