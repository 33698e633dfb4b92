//! `axum::serve(listener, app)`.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::serve::{Listener, ListenerExt, TapIo};

use crate::tokio::{TcpListener, TcpStream};

/// Most errors are a lack of descriptors, which lasts until some connections have closed.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

impl Listener for TcpListener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        use io::ErrorKind::{ConnectionAborted, ConnectionReset};
        loop {
            match Self::accept(self).await {
                Ok(accepted) => return accepted,
                Err(error) if matches!(error.kind(), ConnectionAborted | ConnectionReset) => {}
                Err(error) => {
                    tracing::error!(%error, "cannot accept");
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Self::local_addr(self)
    }
}

impl TcpListener {
    /// Wraps the listener so that axum can provide `ConnectInfo<SocketAddr>`.
    ///
    /// axum 0.8 provides it only for tokio's listener and for the result of `tap_io`. If you
    /// already call `tap_io`, you do not need this method.
    ///
    /// ```no_run
    /// # async fn serve(app: axum::Router) -> std::io::Result<()> {
    /// let listener = shunt::tokio::TcpListener::bind("[::]:8080").await?;
    /// let app = app.into_make_service_with_connect_info::<std::net::SocketAddr>();
    /// axum::serve(listener.with_connect_info(), app).await
    /// # }
    /// ```
    pub fn with_connect_info(self) -> TapIo<Self, fn(&mut TcpStream)> {
        self.tap_io(|_| {})
    }
}
