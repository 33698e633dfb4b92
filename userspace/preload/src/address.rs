//! Socket addresses in the kernel's format.

use std::ffi::c_int;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use libc::{AF_INET, AF_INET6, sockaddr, sockaddr_in, sockaddr_in6, socklen_t};

use crate::outcome::{Outcome, fail};

/// # Safety
/// `from` is null or has `len` bytes.
pub unsafe fn family(from: *const sockaddr, len: socklen_t) -> Option<c_int> {
    // SAFETY: the family is in the first two bytes.
    (!from.is_null() && len >= 2).then(|| unsafe { from.cast::<u16>().read_unaligned() }.into())
}

/// # Safety
/// `from` is null or has `len` bytes.
pub unsafe fn read(from: *const sockaddr, len: socklen_t) -> Option<SocketAddr> {
    // SAFETY: each read is within the length.
    unsafe {
        match family(from, len)? {
            AF_INET if len as usize >= size_of::<sockaddr_in>() => {
                let raw = from.cast::<sockaddr_in>().read_unaligned();
                Some((raw.sin_addr.s_addr.to_ne_bytes(), raw.sin_port.to_be()).into())
            }
            AF_INET6 if len as usize >= size_of::<sockaddr_in6>() => {
                let raw = from.cast::<sockaddr_in6>().read_unaligned();
                let (ip, port) = (raw.sin6_addr.s6_addr.into(), raw.sin6_port.to_be());
                Some(SocketAddrV6::new(ip, port, 0, raw.sin6_scope_id).into())
            }
            _ => None,
        }
    }
}

/// The address as a socket of this family shows it.
pub fn in_family(address: SocketAddr, family: c_int) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if family == AF_INET6 => (ip.to_ipv6_mapped(), address.port()).into(),
        _ => address,
    }
}

/// Stores as much as fits, and the whole length.
///
/// # Safety
/// `len` is null, or holds the size of `into`.
pub unsafe fn write(address: SocketAddr, into: *mut sockaddr, len: *mut socklen_t) -> Outcome<()> {
    let mut bytes = [0; size_of::<sockaddr_in6>()];
    bytes[2..4].copy_from_slice(&address.port().to_be_bytes());
    let (family, size) = match address {
        SocketAddr::V4(address) => {
            bytes[4..8].copy_from_slice(&address.ip().octets());
            (AF_INET, size_of::<sockaddr_in>())
        }
        SocketAddr::V6(address) => {
            bytes[8..24].copy_from_slice(&address.ip().octets());
            bytes[24..].copy_from_slice(&address.scope_id().to_ne_bytes());
            (AF_INET6, bytes.len())
        }
    };
    bytes[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    // SAFETY: the caller's promise.
    unsafe {
        copy_out(&bytes[..size], into.cast(), len)?;
        *len = size as socklen_t;
    }
    Ok(())
}

/// Stores as much as fits, and how much that was.
///
/// # Safety
/// `len` is null, or holds the size of `into`.
pub unsafe fn copy_out(bytes: &[u8], into: *mut u8, len: *mut socklen_t) -> Outcome<()> {
    // SAFETY: the caller's promise.
    let Some(len) = (unsafe { len.as_mut() }) else {
        return fail(libc::EFAULT);
    };
    let count = bytes.len().min(*len as usize);
    if len.cast_signed() < 0 {
        return fail(libc::EINVAL);
    } else if count > 0 && into.is_null() {
        return fail(libc::EFAULT);
    }
    // SAFETY: the count is within the size of both.
    unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), into, count) };
    *len = count as socklen_t;
    Ok(())
}
