//! The system calls that aya does not offer.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::Mode;

const BPF_OBJ_PIN: libc::c_int = 6;
const BPF_LINK_CREATE: libc::c_int = 28;
const BPF_LINK_UPDATE: libc::c_int = 29;
const BPF_LINK_DETACH: libc::c_int = 34;
const BPF_XDP: u32 = 37;

fn checked(result: impl Into<i64>) -> io::Result<RawFd> {
    match result.into() {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}

/// `attributes` are the start of `bpf_attr`. The kernel takes the rest as zero.
fn bpf<T>(command: libc::c_int, attributes: &T) -> io::Result<RawFd> {
    let start = std::ptr::from_ref(attributes);
    // SAFETY: for the commands of this file the kernel only reads, and checks each address.
    checked(unsafe { libc::syscall(libc::SYS_bpf, command, start, size_of::<T>()) })
}

pub(crate) fn create_link(
    program: BorrowedFd<'_>,
    ifindex: u32,
    mode: Mode,
) -> io::Result<OwnedFd> {
    let attributes = [program.as_raw_fd() as u32, ifindex, BPF_XDP, mode.flag()];
    let fd = bpf(BPF_LINK_CREATE, &attributes)?;
    // SAFETY: the call returned a new descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

pub(crate) fn update_link(link: &OwnedFd, program: BorrowedFd<'_>) -> io::Result<()> {
    bpf(BPF_LINK_UPDATE, &[link.as_raw_fd(), program.as_raw_fd()]).map(drop)
}

pub(crate) fn detach_link(link: &OwnedFd) -> io::Result<()> {
    bpf(BPF_LINK_DETACH, &link.as_raw_fd()).map(drop)
}

pub(crate) fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    #[repr(C)]
    struct Attributes(u64, RawFd, u32);
    let path = CString::new(path.as_os_str().as_bytes())?;
    let address = path.as_ptr().expose_provenance() as u64;
    bpf(BPF_OBJ_PIN, &Attributes(address, object.as_raw_fd(), 0)).map(drop)
}

/// Fails with `NotFound` unless a BPF file system is there, and otherwise unless we may write to it.
pub(crate) fn check_bpffs(path: &Path) -> io::Result<()> {
    const BPF_FS_MAGIC: u32 = 0xcafe_4a11;
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` is a C string, and zeros are a valid `statfs` for the kernel to fill.
    unsafe {
        let mut status: libc::statfs = std::mem::zeroed();
        checked(libc::statfs(path.as_ptr(), &raw mut status))?;
        if status.f_type as u32 != BPF_FS_MAGIC {
            return Err(io::ErrorKind::NotFound.into());
        }
        let (here, effective) = (libc::AT_FDCWD, libc::AT_EACCESS);
        checked(libc::faccessat(here, path.as_ptr(), libc::W_OK, effective)).map(drop)
    }
}

/// An AF_XDP socket with the least that an XSKMAP demands.
pub(crate) fn unbound_xdp_socket() -> io::Result<OwnedFd> {
    let entries: u32 = 1;
    let (value, len) = ((&raw const entries).cast(), size_of::<u32>() as u32);
    // SAFETY: the checked descriptor is new, and the pointer and length describe `entries`.
    unsafe {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
        let fd = checked(libc::socket(libc::AF_XDP, kind, 0))?;
        let socket = OwnedFd::from_raw_fd(fd);
        checked(libc::setsockopt(
            fd,
            libc::SOL_XDP,
            libc::XDP_RX_RING,
            value,
            len,
        ))?;
        Ok(socket)
    }
}
