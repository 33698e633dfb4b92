//! SYN admission: the map in which workers tell the program how full their rings are, with no system call.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr};

use aya::Ebpf;
use aya::maps::{Array, IterableMap, MapData, MapError};

use crate::Error;
use crate::layout::{MAX_DEVICES, MAX_QUEUES, take_map};

/// `struct syn_admission` in `bpf/maps.h`.
#[repr(C, align(64))]
struct RingLevel {
    waiting: AtomicU32,
    limit: AtomicU32,
}

const COUNT: usize = MAX_DEVICES * MAX_QUEUES as usize;

pub(crate) struct SynAdmission(*const [RingLevel; COUNT]);

// SAFETY: the mapping belongs to no thread, and holds only atomics.
unsafe impl Send for SynAdmission {}
// SAFETY: as above.
unsafe impl Sync for SynAdmission {}

impl SynAdmission {
    pub(crate) fn new(object: &mut Ebpf) -> Result<Self, Error> {
        let map: Array<MapData, [u64; 8]> = take_map(object, "syn_admission")?;
        let (fd, len) = (map.map().fd().as_fd(), size_of::<[RingLevel; COUNT]>());
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses a free address, and refuses a length that the map lacks.
        let start = unsafe {
            libc::mmap(
                ptr::null_mut(),
                len,
                access,
                libc::MAP_SHARED,
                fd.as_raw_fd(),
                0,
            )
        };
        if start == libc::MAP_FAILED {
            let error = MapError::from(io::Error::last_os_error());
            return Err(Error::while_trying_to("open a map of the XDP program")(
                error,
            ));
        }
        Ok(Self(start.cast()))
    }

    #[inline]
    pub(crate) fn set(&self, key: usize, waiting: u32, limit: u32) {
        // SAFETY: the mapping is of whole pages and lasts until `drop`, and any bytes are a `RingLevel`.
        let Some(level) = unsafe { &*self.0 }.get(key) else {
            return;
        };
        // A write would take the line from the program's CPU even if it changed nothing.
        for (field, value) in [(&level.waiting, waiting), (&level.limit, limit)] {
            if field.load(Ordering::Relaxed) != value {
                field.store(value, Ordering::Relaxed);
            }
        }
    }
}

impl Drop for SynAdmission {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows it any more.
        unsafe { libc::munmap(self.0.cast_mut().cast(), size_of::<[RingLevel; COUNT]>()) };
    }
}
