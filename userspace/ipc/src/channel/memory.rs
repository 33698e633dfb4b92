//! A mapping of memory that another process can change at any moment.

use std::io;
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::{self, NonNull};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};

/// Every access is checked against the bounds, and panics outside them.
pub(super) struct Memory {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping belongs to no thread, and is reached only through atomics and copies.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

/// # Safety
/// The type has only atomic integers, so any bytes are valid and may change behind a reference.
pub(super) unsafe trait Atomics {}

impl Memory {
    /// Its size is sealed, since access to a file that had shrunk would kill the process.
    pub(super) fn create_file(len: usize) -> io::Result<OwnedFd> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = std::fs::File::from(memfd_create(c"shunt-channel", flags)?);
        file.set_len(len as u64)?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(file.into())
    }

    pub(super) fn map(file: &impl AsFd, len: usize) -> io::Result<Self> {
        let is_long_enough = nix::sys::stat::fstat(file)?.st_size as u64 >= len as u64;
        let size = NonZeroUsize::new(len).filter(|_| is_long_enough);
        let size = size.ok_or(io::ErrorKind::InvalidData)?;
        let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let start = unsafe { mmap(None, size, protection, MapFlags::MAP_SHARED, file, 0) }?;
        // SAFETY: the advice changes no contents. Without it, a core dump would fill the holes.
        let _ = unsafe { madvise(start, len, MmapAdvise::MADV_DONTDUMP) };
        Ok(Self {
            start: start.cast(),
            len,
        })
    }

    #[inline]
    pub(super) fn pointer(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(len <= self.len && offset <= self.len - len);
        // SAFETY: the offset is within the mapping.
        unsafe { self.start.as_ptr().add(offset) }
    }

    #[inline(always)]
    pub(super) fn atomics<T: Atomics>(&self, offset: usize) -> &T {
        let place = self.pointer(offset, size_of::<T>()).cast::<T>();
        assert!(place.is_aligned());
        // SAFETY: it is aligned and mapped for as long as `self` lives, and see `Atomics`.
        unsafe { &*place }
    }

    /// If the other process writes meanwhile, the copy has some mix of old and new bytes.
    #[inline]
    pub(super) fn read_uninit(&self, offset: usize, into: &mut [MaybeUninit<u8>]) {
        let from = self.pointer(offset, into.len());
        // SAFETY: both have that length, and no reference points into the mapping's bytes.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr().cast(), into.len()) }
    }

    #[inline]
    pub(super) fn read(&self, offset: usize, into: &mut [u8]) {
        let from = self.pointer(offset, into.len());
        // SAFETY: as in `read_uninit`.
        unsafe { ptr::copy_nonoverlapping(from, into.as_mut_ptr(), into.len()) }
    }

    #[inline]
    pub(super) fn write(&self, offset: usize, bytes: &[u8]) {
        let to = self.pointer(offset, bytes.len());
        // SAFETY: as in `read_uninit`.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) }
    }

    /// Gives whole pages back to the kernel. They read as zeros afterwards.
    pub(super) fn discard(&self, offset: usize, len: usize) {
        if let Some(start) = NonNull::new(self.pointer(offset, len)) {
            // SAFETY: the range is ours and stays mapped. A failure only keeps the pages.
            let _ = unsafe { madvise(start.cast(), len, MmapAdvise::MADV_REMOVE) };
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: this is our own mapping, and no reference into it outlives `self`.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}
