//! The system calls on an AF_XDP socket.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;

use crate::Options;
use crate::mapping::Mapping;

/// Raises copy mode's limit of 32 frames per kick. Older kernels refuse it.
pub(crate) const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;

/// `struct xsk_tx_metadata`, as far as a request for a checksum goes. It precedes its frame.
#[repr(C)]
pub(crate) struct TxMetadata {
    pub(crate) flags: u64,
    pub(crate) checksum_start: u16,
    pub(crate) checksum_offset: u16,
    pub(crate) reserved: u32,
}

fn checked(result: isize) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// Asks the kernel to send what is in the TX ring.
pub(crate) fn kick_transmit(fd: RawFd) -> io::Result<()> {
    // SAFETY: both buffers have a length of zero, so no memory is touched.
    checked(unsafe { libc::sendto(fd, ptr::null(), 0, libc::MSG_DONTWAIT, ptr::null(), 0) })
}

/// Asks the driver to look at the fill ring again.
pub(crate) fn kick_receive(fd: RawFd) -> io::Result<()> {
    // SAFETY: the buffer has a length of zero, so no memory is touched.
    checked(unsafe { libc::recv(fd, ptr::null_mut(), 0, libc::MSG_DONTWAIT) })
}

/// Wakes the driver even while the socket prefers busy polling, which the two kicks do not.
pub(crate) fn wake_driver(fd: RawFd) {
    let mut entry = libc::pollfd {
        fd,
        events: libc::POLLOUT,
        revents: 0,
    };
    // SAFETY: the kernel writes to one entry, which outlives the call.
    unsafe { libc::poll(&raw mut entry, 1, 0) };
}

pub(crate) fn set_option<T>(
    fd: RawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: T,
) -> io::Result<()> {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes from `value`, which outlives the call.
    checked(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) } as isize)
}

/// # Safety
/// `T` must consist of integers.
unsafe fn option<T>(fd: RawFd, level: libc::c_int, name: libc::c_int) -> io::Result<T> {
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: any bytes are a valid `T`, and the kernel writes no more than `len` of them.
    unsafe {
        let mut value: T = std::mem::zeroed();
        let room = (&raw mut value).cast();
        checked(libc::getsockopt(fd, level, name, room, &raw mut len) as isize)?;
        Ok(value)
    }
}

pub(crate) fn ring_layout(fd: RawFd) -> io::Result<libc::xdp_mmap_offsets> {
    // SAFETY: the structure has only integers.
    unsafe { option(fd, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS) }
}

pub(crate) fn statistics(fd: RawFd) -> io::Result<libc::xdp_statistics> {
    // SAFETY: the structure has only integers.
    unsafe { option(fd, libc::SOL_XDP, libc::XDP_STATISTICS) }
}

pub(crate) fn napi_id(fd: RawFd) -> io::Result<u32> {
    // SAFETY: it is an integer.
    unsafe { option(fd, libc::SOL_SOCKET, libc::SO_INCOMING_NAPI_ID) }
}

fn owned(fd: RawFd) -> io::Result<OwnedFd> {
    checked(fd as isize)?;
    // SAFETY: each caller passes a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

pub(crate) fn new_socket() -> io::Result<OwnedFd> {
    // SAFETY: takes no pointers.
    owned(unsafe { libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) })
}

/// The name shows in /proc/PID/numa_maps.
pub(crate) fn new_memory(queue: u32, len: usize, huge_pages: bool) -> io::Result<File> {
    let name = std::ffi::CString::new(format!("shunt-frames-q{queue}"))?;
    let flags = libc::MFD_CLOEXEC | (libc::MFD_HUGETLB * u32::from(huge_pages));
    // SAFETY: the name ends with a zero byte.
    let memory = File::from(owned(unsafe { libc::memfd_create(name.as_ptr(), flags) })?);
    memory.set_len(len as u64)?;
    Ok(memory)
}

pub(crate) fn register_frames(fd: RawFd, frames: &Mapping, options: &Options) -> io::Result<()> {
    let has_metadata = u32::from(options.checksum_offload);
    let umem = libc::xdp_umem_reg {
        addr: frames.start() as u64,
        len: options.mapped_bytes() as u64,
        chunk_size: options.frame_size,
        headroom: 0,
        flags: libc::XDP_UMEM_TX_METADATA_LEN * has_metadata,
        tx_metadata_len: size_of::<TxMetadata>() as u32 * has_metadata,
    };
    set_option(fd, libc::SOL_XDP, libc::XDP_UMEM_REG, umem)
}

pub(crate) fn bind(fd: RawFd, interface: u32, queue: u32, flags: u16) -> io::Result<()> {
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as _,
        sxdp_flags: flags,
        sxdp_ifindex: interface,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes from `address`, which outlives the call.
    checked(unsafe { libc::bind(fd, (&raw const address).cast(), len) } as isize)
}

pub(crate) fn index_of(interface: &str) -> Option<u32> {
    let name = CString::new(interface).ok()?;
    // SAFETY: the name ends with a zero byte, and outlives the call.
    Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|index| *index != 0)
}

/// Whether the kernel can bind a socket for frames that span several buffers (Linux 6.6).
///
/// Distributions add this to older versions, so the kernel is asked. It looks at a bind's flags
/// before its interface, and no interface has index 0.
pub fn kernel_has_multi_buffer() -> io::Result<bool> {
    let refusal = bind(new_socket()?.as_raw_fd(), 0, 0, libc::XDP_USE_SG).err();
    Ok(refusal.and_then(|error| error.raw_os_error()) != Some(libc::EINVAL))
}
