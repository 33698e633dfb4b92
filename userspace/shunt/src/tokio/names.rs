//! From what `bind` and `connect` are given to the address that they use.

use std::io;
use std::net::SocketAddr;

use tokio::net::{ToSocketAddrs, lookup_host};

/// If none works, the error is the last one's.
pub(super) async fn first_that_works<T, F: Future<Output = io::Result<T>>>(
    name: impl ToSocketAddrs,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut failure = None;
    for address in lookup_host(name).await? {
        match attempt(address).await {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = Some(error),
        }
    }
    let no_address = || io::Error::new(io::ErrorKind::InvalidInput, "the name has no address");
    Err(failure.unwrap_or_else(no_address))
}
