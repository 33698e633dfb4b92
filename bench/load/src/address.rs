//! Which of a name's addresses to load.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::url::Url;

/// The first that accepts a connection through `interface`, in the resolver's order. If none does,
/// the run is left to count the failures.
pub fn choose(
    url: &Url,
    interface: &str,
    sources: &[IpAddr],
    timeout: Duration,
) -> io::Result<SocketAddr> {
    let resolved = (url.host.as_str(), url.port).to_socket_addrs();
    let mut addresses: Vec<_> = resolved.into_iter().flatten().collect();
    addresses.dedup();
    let has_source = |to: &SocketAddr| sources.iter().any(|it| it.is_ipv4() == to.is_ipv4());
    addresses.sort_by_key(|address| (address.ip().is_loopback(), !has_source(address)));
    let Some(&first) = addresses.first() else {
        let message = format!("cannot resolve {}: check it, or give an address", url.host);
        return Err(io::Error::new(ErrorKind::NotFound, message));
    };
    addresses.retain(|address| !address.ip().is_loopback());
    if addresses.len() < 2 {
        return Ok(first);
    }
    let mut routed = None;
    for address in addresses {
        match probe(address, interface, timeout) {
            Ok(()) => return Ok(address),
            Err(error) if error.kind() == ErrorKind::NetworkUnreachable => {}
            Err(_) => _ = routed.get_or_insert(address),
        }
    }
    Ok(routed.unwrap_or(first))
}

/// By the kernel's TCP, so that the attempts stay out of the run's figures.
fn probe(address: SocketAddr, interface: &str, timeout: Duration) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.connect_timeout(&address.into(), timeout)
}
