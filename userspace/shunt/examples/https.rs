//! The axum application behind TLS, through tokio-rustls.
//!
//! ```text
//! sudo https --iface eth0 --listen 8443 [--cert cert.pem --key key.pem]
//! curl --insecure https://ADDRESS:8443/plaintext
//! ```

mod common;
mod web;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::{fs, io};

use clap::Parser;
use hyper_util::service::TowerToHyperService;
use shunt::tokio::{TcpListener, http};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

#[derive(Parser)]
struct Args {
    #[command(flatten)]
    options: common::Options,

    /// The certificate chain, in PEM [default: a self-signed one, made by openssl]
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,

    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

async fn accept(address: SocketAddr, tls: TlsAcceptor) -> io::Result<()> {
    let (listener, app) = (TcpListener::bind(address).await?, web::app());
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let (handshake, app) = (tls.accept(stream), app.clone());
        tokio::spawn(async move {
            if let Ok(stream) = handshake.await {
                // An error concerns only this client, which is gone by now.
                let _ = http::serve_connection(stream, TowerToHyperService::new(app)).await;
            }
        });
    }
}

fn acceptor(args: &Args) -> io::Result<TlsAcceptor> {
    let pem = match args.cert.as_deref().zip(args.key.as_deref()) {
        Some((cert, key)) => [read(cert)?, read(key)?].join(&b'\n'),
        None => self_signed()?,
    };
    let unusable = |error| io::Error::other(format!("unusable certificate or key: {error}"));
    let chain = CertificateDer::pem_slice_iter(&pem).collect::<Result<_, _>>();
    let key = PrivateKeyDer::from_pem_slice(&pem);
    #[expect(
        deprecated,
        reason = "ring builds in seconds; use aws-lc for post-quantum key exchange"
    )]
    let provider = ring::default_provider();
    let mut config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_no_client_auth()
        .with_single_cert(chain.map_err(unusable)?, key.map_err(unusable)?)
        .map_err(io::Error::other)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    fs::read(path).map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
}

fn self_signed() -> io::Result<Vec<u8>> {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
                     -subj /CN=shunt.test -addext subjectAltName=DNS:shunt.test -keyout -";
    match Command::new("openssl").args(arguments.split(' ')).output() {
        Ok(output) if output.status.success() => Ok(output.stdout),
        _ => Err(io::Error::other(
            "cannot make a certificate: install openssl, or give --cert and --key",
        )),
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    let (builder, address) = (args.options.builder(), args.options.listen.into());
    let start = |tls: TlsAcceptor| builder?.start_tokio(move |_| accept(address, tls.clone()));
    common::serve(acceptor(&args).and_then(start))
}
