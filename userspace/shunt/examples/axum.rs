//! An axum application over HTTP/1.1 and HTTP/2, on a stack of its own,
//! on a daemon or on the kernel's sockets.
//!
//! ```text
//! sudo axum --iface eth0 --listen 8080
//! curl --http2-prior-knowledge http://ADDRESS:8080/plaintext
//! ```

mod common;
mod web;

use std::io;
use std::net::SocketAddr;
use std::process::ExitCode;

use axum::serve::ListenerExt;
use clap::Parser;
use shunt::tokio::{TcpListener, http};

#[derive(Parser)]
struct Args {
    #[command(flatten)]
    options: common::Options,

    /// Run the application once, on a thread of its own, and not on each worker
    #[arg(long, visible_alias = "plain", conflicts_with = "kernel")]
    install: bool,

    /// Run it on the stack of a `shunt daemon`, with no privileges
    #[arg(long, conflicts_with_all = ["install", "kernel"])]
    attach: bool,

    /// Use tokio's own sockets instead, with one thread on the first of the CPUs
    #[arg(long)]
    kernel: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn with_install(options: &common::Options, address: SocketAddr) -> io::Result<()> {
    let stack = options.builder()?.install()?;
    let listener = TcpListener::bind(address).await?;
    println!("ready: {:?} with `install`", stack.local_addrs());
    http::serve(listener, web::app()).await?;
    stack.wait()
}

#[tokio::main(flavor = "current_thread")]
async fn on_daemon(options: &common::Options, address: SocketAddr) -> io::Result<()> {
    let _attached = options.builder()?.attach()?;
    let listener = TcpListener::bind(address).await?;
    println!("ready: {} on the daemon", listener.local_addr()?);
    http::serve(listener, web::app()).await
}

#[tokio::main(flavor = "current_thread")]
async fn on_kernel(address: SocketAddr) -> io::Result<()> {
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("ready: {address} on the kernel's sockets");
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    axum::serve(listener, web::app()).await
}

fn main() -> ExitCode {
    let Args {
        options,
        install,
        attach,
        kernel,
    } = Args::parse();
    let address: SocketAddr = options.listen.into();
    if install {
        return common::exit_code(with_install(&options, address));
    }
    if attach {
        return common::exit_code(on_daemon(&options, address));
    }
    if !kernel {
        let main = move |_| async move {
            http::serve(TcpListener::bind(address).await?, web::app()).await
        };
        return common::serve(options.builder().and_then(|it| it.start_tokio(main)));
    }
    common::exit_code(match options.cpus.into_iter().flatten().next() {
        Some(id) if !core_affinity::set_for_current(core_affinity::CoreId { id }) => {
            Err(io::Error::other(format!("cannot run on CPU {id}")))
        }
        _ => on_kernel(address),
    })
}
