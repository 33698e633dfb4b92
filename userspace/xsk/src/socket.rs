//! A bound socket with its frames and rings. Two descriptors take it to another process.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crate::mapping::Mapping;
use crate::ring::{Descriptor, Ring};
use crate::{Options, sys};

#[derive(Debug)]
pub struct Socket {
    pub(crate) rx: Ring<Descriptor>,
    pub(crate) fill: Ring<u64>,
    pub(crate) tx: Ring<Descriptor>,
    pub(crate) completion: Ring<u64>,
    pub(crate) frames: Mapping,
    pub(crate) options: Options,
    pub(crate) socket: OwnedFd,
    pub(crate) memory: File,
}

impl Socket {
    /// Makes the frames and the rings, and gives the kernel all receive frames.
    pub(crate) fn unbound(queue: u32, options: &Options) -> io::Result<Self> {
        let socket = sys::new_socket()?;
        let memory = sys::new_memory(queue, options.mapped_bytes(), options.huge_pages)?;
        let frames = Mapping::new(memory.as_fd(), 0, options.mapped_bytes())?;
        let fd = socket.as_raw_fd();
        let options = &mut { *options };
        options.checksum_offload &= options.jumbo.is_none();
        match sys::register_frames(fd, &frames, options) {
            // Some drivers announce the offload on kernels before 6.11, which lack its flag.
            Err(error)
                if options.checksum_offload && error.kind() == io::ErrorKind::InvalidInput =>
            {
                options.checksum_offload = false;
                sys::register_frames(fd, &frames, options)?;
            }
            registered => registered?,
        }
        for (ring, frames) in [
            (libc::XDP_RX_RING, options.receive_frames),
            (libc::XDP_UMEM_FILL_RING, options.receive_frames),
            (libc::XDP_TX_RING, options.transmit_frames),
            (libc::XDP_UMEM_COMPLETION_RING, options.transmit_frames),
        ] {
            sys::set_option(fd, libc::SOL_XDP, ring, ring_size(frames))?;
        }
        let this = Self::with_rings(socket, memory, frames, options)?;
        this.fill_with_all_frames();
        Ok(this)
    }

    /// For rings that are new.
    pub(crate) fn fill_with_all_frames(&self) {
        let options = &self.options;
        for frame in 0..options.receive_frames {
            // SAFETY: the ring is new, and has a slot for each frame.
            unsafe { self.fill.write(frame, options.address_of(frame)) };
        }
        self.fill.set_produced(options.receive_frames);
    }

    /// Takes what another process's [`descriptors`](Self::descriptors) and
    /// [`options`](Self::options) gave. Nothing changes for that process.
    ///
    /// # Errors
    /// `ResourceBusy`: before Linux 6.4, the rings of a bound socket cannot be mapped.
    pub fn adopt([socket, memory]: [OwnedFd; 2], options: &Options) -> io::Result<Arc<Self>> {
        let memory = File::from(memory);
        if memory.metadata()?.len() != options.mapped_bytes() as u64 {
            return Err(io::Error::other("the frames are not as described"));
        }
        let frames = Mapping::new(memory.as_fd(), 0, options.mapped_bytes())?;
        Self::with_rings(socket, memory, frames, options).map(Arc::new)
    }

    fn with_rings(
        socket: OwnedFd,
        memory: File,
        frames: Mapping,
        options: &Options,
    ) -> io::Result<Self> {
        let (fd, layout) = (socket.as_fd(), sys::ring_layout(socket.as_raw_fd())?);
        let receive = ring_size(options.receive_frames);
        let transmit = ring_size(options.transmit_frames);
        Ok(Self {
            rx: Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, &layout.rx, receive)?,
            fill: Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, &layout.fr, receive)?,
            tx: Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, &layout.tx, transmit)?,
            completion: Ring::map(
                fd,
                libc::XDP_UMEM_PGOFF_COMPLETION_RING,
                &layout.cr,
                transmit,
            )?,
            frames,
            options: *options,
            socket,
            memory,
        })
    }

    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.socket.as_fd(), self.memory.as_fd()]
    }

    pub fn options(&self) -> Options {
        self.options
    }

    /// Of the driver's instance that busy polling runs. Without one, busy polling does nothing.
    pub fn napi_id(&self) -> Option<u32> {
        (sys::napi_id(self.socket.as_raw_fd()).ok()).filter(|id| *id != 0)
    }

    /// Where a descriptor's bytes are.
    #[inline]
    pub(crate) fn bytes_of(&self, address: u64, len: usize) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(self.frames.start().wrapping_add(address as usize), len)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The kernel publishes its progress through a ring lazily, so up to a whole set of frames can
/// still appear to be in it. With twice the frames, a ring always has room.
pub(crate) fn ring_size(frames: u32) -> u32 {
    2 * frames.next_power_of_two()
}
