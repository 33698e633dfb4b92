//! `Server::serve_with_incoming(service, listener.incoming())`.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::tokio::{TcpListener, TcpStream};

/// A stream of a listener's connections. Nagle's algorithm is off, as it is with tonic's own
/// `serve`.
///
/// The stream ends when the stack has ended.
#[derive(Debug)]
pub struct Incoming(TcpListener);

impl TcpListener {
    /// The stream of connections that tonic's `serve_with_incoming` takes.
    pub fn incoming(self) -> Incoming {
        Incoming(self)
    }
}

impl futures_core::Stream for Incoming {
    type Item = io::Result<TcpStream>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        Poll::Ready(match ready!(self.0.poll_accept(context)) {
            // tonic would ask again at once, for ever.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => None,
            Err(error) => Some(Err(error)),
            Ok((stream, _)) => Some(stream.set_nodelay(true).map(|()| stream)),
        })
    }
}

/// This is what `Request::remote_addr` reads.
impl Connected for TcpStream {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        TcpConnectInfo {
            local_addr: self.local_addr().ok(),
            remote_addr: self.peer_addr().ok(),
        }
    }
}
