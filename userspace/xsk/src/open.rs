//! Creating the UMEM and binding a socket to one queue of an interface.

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use xsk_rs::config::{BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize};
use xsk_rs::config::{SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use crate::{BATCH, CopyMode, Options, Receiver, Transmitter, sys};

/// The kernel releases a queue, and its locked memory, some time after the last owner exits.
const RELEASE_PATIENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(5);
const HUGE_PAGE: u32 = 2 << 20;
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
    fn classify(error: &dyn Error, options: &Options) -> Self {
        let code = error
            .source()
            .and_then(|source| source.downcast_ref::<io::Error>())
            .and_then(io::Error::raw_os_error);
        match code {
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
            Some(code) => Self::Other(io::Error::from_raw_os_error(code)),
            None => Self::Other(io::Error::other(error.to_string())),
        }
    }

    fn settings(error: impl ToString) -> Self {
        Self::Settings(error.to_string())
    }
}

/// Binds a socket to `queue` of `interface`, and then fills its ring, which xsk-rs hands over no
/// sooner. The memory comes from the calling thread's NUMA node.
pub fn open(
    interface: &str,
    queue: u32,
    options: &Options,
) -> Result<(Receiver, Transmitter), OpenError> {
    let interface: Interface = interface.parse().map_err(OpenError::settings)?;
    let (umem, mut receive_frames) = until_released(|| create_umem(options))?;
    let (tx, rx, fill, completion) = until_released(|| bind(&umem, &interface, queue, options))?;
    tune(rx.fd().as_raw_fd(), options)?;

    receive_frames.truncate((options.receive_frames + options.transmit_frames) as usize);
    let transmit_frames = receive_frames.split_off(options.receive_frames as usize);
    Ok((
        Receiver::new(umem.clone(), rx, fill, &receive_frames, options),
        Transmitter::new(umem, tx, completion, transmit_frames, options),
    ))
}

fn until_released<T>(mut attempt: impl FnMut() -> Result<T, OpenError>) -> Result<T, OpenError> {
    let deadline = Instant::now() + RELEASE_PATIENCE;
    loop {
        match attempt() {
            Err(OpenError::Busy | OpenError::Memlock(_)) if Instant::now() < deadline => {
                std::thread::sleep(RETRY_PAUSE);
            }
            result => return result,
        }
    }
}

/// The kernel publishes its progress through a ring lazily, so up to a whole set of frames can
/// still appear to be in it. Twice the frames means that a ring never refuses one.
fn ring_size(frames: u32) -> Result<QueueSize, OpenError> {
    if !(1..=MAX_FRAMES).contains(&frames) {
        return Err(OpenError::Settings(format!(
            "{frames} frames: use 1 to {MAX_FRAMES}"
        )));
    }
    QueueSize::new(2 * frames.next_power_of_two()).map_err(OpenError::settings)
}

fn create_umem(options: &Options) -> Result<(Umem, Vec<FrameDesc>), OpenError> {
    let config = UmemConfig::builder()
        .frame_size(FrameSize::new(options.frame_size).map_err(OpenError::settings)?)
        .fill_queue_size(ring_size(options.receive_frames)?)
        .comp_queue_size(ring_size(options.transmit_frames)?)
        .build()
        .map_err(OpenError::settings)?;
    let mut frames = options.receive_frames + options.transmit_frames;
    if options.huge_pages {
        // Only whole huge pages can be unmapped.
        frames = frames.next_multiple_of(HUGE_PAGE / options.frame_size);
    }
    let frames = NonZeroU32::new(frames).ok_or_else(|| OpenError::settings("no frames"))?;
    Umem::new(config, frames, options.huge_pages)
        .map_err(|error| OpenError::classify(&error, options))
}

fn bind(
    umem: &Umem,
    interface: &Interface,
    queue: u32,
    options: &Options,
) -> Result<(TxQueue, RxQueue, FillQueue, CompQueue), OpenError> {
    let mut mode = match options.mode {
        CopyMode::Copy => BindFlags::XDP_COPY,
        CopyMode::ZeroCopy => BindFlags::XDP_ZEROCOPY,
    };
    mode.set(BindFlags::XDP_USE_SG, options.is_multi_buffer());
    let config = SocketConfig::builder()
        .rx_queue_size(ring_size(options.receive_frames)?)
        .tx_queue_size(ring_size(options.transmit_frames)?)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    // SAFETY: the UMEM is not shared with another socket, and libxdp loads no program.
    let (tx, rx, rings) = unsafe { Socket::new(config, umem, interface, queue) }
        .map_err(|error| OpenError::classify(&error, options))?;
    let (fill, completion) = rings.ok_or(OpenError::Busy)?;
    Ok((tx, rx, fill, completion))
}

fn tune(fd: RawFd, options: &Options) -> Result<(), OpenError> {
    sys::close_on_exec(fd)?;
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
