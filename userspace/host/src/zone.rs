//! IPv6 zones (RFC 4007). A link-local address names a host only together with its link, whose
//! index is the zone.

use std::ffi::CString;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

pub(crate) fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(v6) if v6.is_unicast_link_local())
}

/// The zone, or zero if the address has none or needs none.
pub fn of(address: SocketAddr) -> u32 {
    match address {
        SocketAddr::V6(v6) if is_link_local(address.ip()) => v6.scope_id(),
        _ => 0,
    }
}

/// The address as a kernel socket on `link` would report it.
#[inline]
pub fn on_link(mut address: SocketAddr, link: u32) -> SocketAddr {
    if let SocketAddr::V6(v6) = &mut address {
        v6.set_scope_id(if v6.ip().is_unicast_link_local() {
            link
        } else {
            0
        });
    }
    address
}

/// Whether the address belongs to a link other than `link`.
pub fn is_foreign(address: SocketAddr, link: u32) -> bool {
    ![0, link].contains(&of(address))
}

/// Turns an IPv4-mapped address into IPv4, and keeps the zone of any other.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    let plain = SocketAddr::new(address.ip().to_canonical(), address.port());
    on_link(plain, of(address))
}

/// Reads an address and a port. A zone may be the name of an interface of the calling thread's
/// network namespace. `None` if `text` does not have that form.
pub fn parse(text: &str) -> Option<io::Result<SocketAddr>> {
    if let Ok(address) = text.parse() {
        return Some(Ok(address));
    }
    let (ip, rest) = text.split_once('%')?;
    let (name, port) = rest.rsplit_once(']')?;
    let address: SocketAddr = format!("{ip}]{port}").parse().ok()?;
    let terminated = CString::new(name).ok()?;
    // SAFETY: the name ends with a zero byte, and outlives the call.
    Some(match unsafe { libc::if_nametoindex(terminated.as_ptr()) } {
        0 => Err(io::Error::new(
            ErrorKind::InvalidInput,
            format!("the zone {name:?} is no interface: choose one from `ip link`"),
        )),
        link => Ok(on_link(address, link)),
    })
}
