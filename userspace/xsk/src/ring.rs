//! One of a socket's four rings. Positions count up for ever, and wrap.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::mapping::Mapping;

/// `struct xdp_desc`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Descriptor {
    pub(crate) address: u64,
    pub(crate) len: u32,
    pub(crate) options: u32,
}

impl Descriptor {
    pub(crate) fn is_continued(&self) -> bool {
        self.options & libc::XDP_PKT_CONTD != 0
    }
}

#[derive(Debug)]
pub(crate) struct Ring<T> {
    producer: *const AtomicU32,
    consumer: *const AtomicU32,
    flags: *const AtomicU32,
    entries: *mut T,
    mask: u32,
    _mapping: Mapping,
}

// SAFETY: the pointers lead into the mapping, which moves with them.
unsafe impl<T> Send for Ring<T> {}
// SAFETY: the positions are atomic, and the entries are reached only by unsafe calls.
unsafe impl<T> Sync for Ring<T> {}

impl<T: Copy> Ring<T> {
    /// `size` is a power of two. The kernel refuses one that is larger than the ring.
    pub(crate) fn map(
        socket: BorrowedFd<'_>,
        page_offset: u64,
        layout: &libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let len = layout.desc as usize + size as usize * size_of::<T>();
        let mapping = Mapping::new(socket, page_offset, len)?;
        let at = |offset: u64| mapping.start().wrapping_add(offset as usize);
        Ok(Self {
            producer: at(layout.producer).cast(),
            consumer: at(layout.consumer).cast(),
            flags: at(layout.flags).cast(),
            entries: at(layout.desc).cast(),
            mask: size - 1,
            _mapping: mapping,
        })
    }

    #[inline]
    fn word(&self, word: *const AtomicU32) -> &AtomicU32 {
        // SAFETY: the kernel gave the offset of an aligned word in the mapping, which `self` holds.
        unsafe { &*word }
    }

    #[inline]
    pub(crate) fn produced(&self) -> u32 {
        self.word(self.producer).load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn consumed(&self) -> u32 {
        self.word(self.consumer).load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn set_produced(&self, position: u32) {
        self.word(self.producer).store(position, Ordering::Release);
    }

    #[inline]
    pub(crate) fn set_consumed(&self, position: u32) {
        self.word(self.consumer).store(position, Ordering::Release);
    }

    #[inline]
    pub(crate) fn needs_wakeup(&self) -> bool {
        self.word(self.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// # Safety
    /// Nobody may be writing to the entry: it has been produced, and its slot not used again.
    #[inline]
    pub(crate) unsafe fn read(&self, position: u32) -> T {
        // SAFETY: the mask keeps the slot within the mapping, and the caller excludes a race.
        unsafe { self.entries.add((position & self.mask) as usize).read() }
    }

    /// # Safety
    /// The caller is the only producer, and the entry that had the slot has been consumed.
    #[inline]
    pub(crate) unsafe fn write(&self, position: u32, entry: T) {
        // SAFETY: as in `read`.
        unsafe {
            self.entries
                .add((position & self.mask) as usize)
                .write(entry)
        }
    }
}
