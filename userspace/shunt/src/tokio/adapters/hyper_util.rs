//! `Client::builder(executor).build(HttpConnector::new())`.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;

use crate::tokio::TcpStream;

/// Connects for hyper-util's client and for tonic's, in place of hyper-util's `HttpConnector`.
///
/// ```
/// use hyper_util::client::legacy::Client;
/// use hyper_util::rt::TokioExecutor;
///
/// let connector = shunt::tokio::HttpConnector::new();
/// let client: Client<_, String> = Client::builder(TokioExecutor::new()).build(connector);
/// ```
#[derive(Clone, Debug, Default)]
pub struct HttpConnector {
    any_scheme: bool,
    nodelay: bool,
    timeout: Option<Duration>,
}

impl HttpConnector {
    /// Creates a connector that accepts only `http` URIs.
    pub fn new() -> Self {
        Self::default()
    }

    /// With `false`, the connector also accepts `https` URIs, so that an outer connector can add
    /// TLS.
    pub fn enforce_http(&mut self, enforce: bool) {
        self.any_scheme = !enforce;
    }

    /// See [`TcpStream::set_nodelay`].
    pub fn set_nodelay(&mut self, nodelay: bool) {
        self.nodelay = nodelay;
    }

    /// How long looking up the name and connecting may take.
    pub fn set_connect_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout;
    }

    async fn connect(self, uri: Uri) -> io::Result<TokioIo<TcpStream>> {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidInput, why);
        let usual_port = match uri.scheme_str() {
            Some("http") => 80,
            Some("https") if self.any_scheme => 443,
            Some(_) if self.any_scheme => 80,
            _ => {
                return Err(invalid(
                    "the address must begin with http://, unless TLS is added around this \
                     connector and `enforce_http(false)` is called",
                ));
            }
        };
        let host = uri.host().ok_or(invalid("the address names no host"))?;
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let attempt = TcpStream::connect((host, uri.port_u16().unwrap_or(usual_port)));
        let stream = match self.timeout {
            Some(time) => tokio::time::timeout(time, attempt).await??,
            None => attempt.await?,
        };
        stream.set_nodelay(self.nodelay)?;
        Ok(TokioIo::new(stream))
    }
}

impl tower_service::Service<Uri> for HttpConnector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().connect(uri))
    }
}

impl Connection for TcpStream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
