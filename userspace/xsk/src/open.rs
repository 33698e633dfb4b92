//! Binding a socket to one queue of an interface, and beginning to serve it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{BATCH, CopyMode, Options, Receiver, Socket, Transmitter, sys};

/// The kernel releases a queue, and its locked memory, some time after the last owner exits.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(5);
const MAX_FRAMES: u32 = 1 << 20;
const BUSY_POLL_MICROSECONDS: u32 = 20;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("AF_XDP sockets need CAP_NET_RAW: run as root or grant the capability")]
    Privilege,
    #[error("this kernel has no AF_XDP: use one built with CONFIG_XDP_SOCKETS")]
    NoKernelSupport,
    #[error(
        "the memlock limit is too low for {} MiB of frames per queue: raise it with `ulimit -l` \
         or grant CAP_IPC_LOCK", .0.div_ceil(1 << 20)
    )]
    Memlock(u64),
    #[error("another AF_XDP socket holds the queue: stop the program that owns it")]
    Busy,
    #[error("the driver refused zero-copy ({0}): see `dmesg`, or use copy mode")]
    NoZeroCopy(io::Error),
    #[error("the interface or the queue has gone: start again")]
    NoQueue,
    #[error(
        "there are not {} MiB of free huge pages for the frames: raise `sysctl vm.nr_hugepages`, \
         or do without huge pages", .0.div_ceil(1 << 20)
    )]
    NoHugePages(u64),
    #[error("busy polling was refused ({0}): it needs Linux 5.11 and CAP_NET_ADMIN")]
    NoBusyPoll(io::Error),
    #[error("invalid queue settings: {0}")]
    Settings(String),
    #[error(
        "the kernel refused an AF_XDP socket ({0}): see `dmesg`, and the limits on open files and \
         memory"
    )]
    Other(#[from] io::Error),
}

impl OpenError {
    fn classify(error: io::Error, options: &Options) -> Self {
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Self::Privilege,
            Some(libc::EAFNOSUPPORT) => Self::NoKernelSupport,
            Some(libc::ENOBUFS) => Self::Memlock(options.locked_bytes()),
            Some(libc::ENOMEM) if options.huge_pages => Self::NoHugePages(options.locked_bytes()),
            Some(libc::EBUSY) => Self::Busy,
            Some(libc::ENODEV) => Self::NoQueue,
            // Drivers give many reasons, and copy mode has none of them.
            Some(code) if options.mode == CopyMode::ZeroCopy && code != libc::EMFILE => {
                Self::NoZeroCopy(io::Error::from_raw_os_error(code))
            }
            Some(libc::EINVAL) => Self::NoQueue,
            _ => Self::Other(error),
        }
    }
}

/// Binds a socket to `queue` of the interface with that index. The memory comes from the calling
/// thread's NUMA node. The fill ring is full by then, which some drivers need.
pub fn bind(interface: u32, queue: u32, options: &Options) -> Result<Arc<Socket>, OpenError> {
    for frames in [options.receive_frames, options.transmit_frames] {
        if !(1..=MAX_FRAMES).contains(&frames) {
            let problem = format!("{frames} frames: use 1 to {MAX_FRAMES}");
            return Err(OpenError::Settings(problem));
        }
    }
    let mode = match options.mode {
        CopyMode::Copy => libc::XDP_COPY,
        CopyMode::ZeroCopy => libc::XDP_ZEROCOPY,
    };
    let chains = libc::XDP_USE_SG * u16::from(options.is_multi_buffer());
    let flags = mode | chains | libc::XDP_USE_NEED_WAKEUP;
    let classify = |error| OpenError::classify(error, options);
    let socket = until_released(|| Socket::unbound(queue, options).map_err(classify))?;
    let fd = socket.as_fd().as_raw_fd();
    until_released(|| sys::bind(fd, interface, queue, flags).map_err(classify))?;
    tune(fd, options)?;
    Ok(Arc::new(socket))
}

/// As [`bind`], for a queue that only the caller will ever serve.
pub fn open(
    interface: &str,
    queue: u32,
    options: &Options,
) -> Result<(Receiver, Transmitter), OpenError> {
    let index = sys::index_of(interface).ok_or(OpenError::NoQueue)?;
    // SAFETY: the socket is new, and nobody else gets it.
    Ok(unsafe { bind(index, queue, options)?.take_rings() })
}

impl Socket {
    /// Goes on from where the rings' last user left off, even one that was killed in mid-batch.
    ///
    /// # Safety
    /// No other receiver or transmitter of this socket, in any process, may be used from now on.
    pub unsafe fn take_rings(self: &Arc<Self>) -> (Receiver, Transmitter) {
        (
            Receiver::new(Arc::clone(self)),
            Transmitter::new(Arc::clone(self)),
        )
    }
}

fn until_released<T>(mut attempt: impl FnMut() -> Result<T, OpenError>) -> Result<T, OpenError> {
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    loop {
        match attempt() {
            Err(OpenError::Busy | OpenError::Memlock(_)) if Instant::now() < deadline => {
                std::thread::sleep(RETRY_PAUSE);
            }
            result => return result,
        }
    }
}

fn tune(fd: RawFd, options: &Options) -> Result<(), OpenError> {
    if options.busy_poll {
        for (name, value) in [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, BUSY_POLL_MICROSECONDS),
            (libc::SO_BUSY_POLL_BUDGET, BATCH as u32),
        ] {
            sys::set_option(fd, libc::SOL_SOCKET, name, value).map_err(OpenError::NoBusyPoll)?;
        }
    }
    if options.mode == CopyMode::ZeroCopy {
        if options.kick_runs_driver && !options.busy_poll {
            // A kernel without busy polling still serves, until its ring first runs dry.
            let _ = sys::set_option(fd, libc::SOL_SOCKET, libc::SO_BUSY_POLL, 1);
        }
        return Ok(());
    }
    // Both settings only save system calls, so a kernel or a user without them is no error.
    let frames = options.transmit_frames;
    let _ = sys::set_option(fd, libc::SOL_XDP, sys::XDP_MAX_TX_SKB_BUDGET, frames);
    let buffer = frames.saturating_mul(options.frame_size).min(1 << 30);
    let _ = sys::set_option(fd, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, buffer);
    Ok(())
}
