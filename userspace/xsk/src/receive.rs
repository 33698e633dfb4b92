//! The RX and fill rings.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use xsk_rs::{FillQueue, FrameDesc, RxQueue, Umem};

use crate::sys;

/// The most frames that one [`Batch`] holds.
pub const BATCH: usize = 64;

/// The receiving half of a queue. Its descriptor is readable while frames wait.
#[derive(Debug)]
pub struct Receiver {
    umem: Umem,
    rx: RxQueue,
    fill: FillQueue,
    descriptors: Box<[FrameDesc; BATCH]>,
    counters: ReceiveCounters,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiveCounters {
    pub frames: u64,
    pub bytes: u64,
    pub batches: u64,
    /// Frames that were taken from the kernel and not given back. Zero between batches.
    pub frames_held: u64,
    /// Dropped by the kernel: no free frame, or too long for one.
    pub dropped: u64,
    /// Dropped by the kernel: no room in the RX ring.
    pub ring_full: u64,
    /// Times that the kernel found the fill ring empty.
    pub fill_ring_empty: u64,
}

impl Receiver {
    pub(crate) fn new(umem: Umem, rx: RxQueue, mut fill: FillQueue, frames: &[FrameDesc]) -> Self {
        // SAFETY: the frames belong to this UMEM and the transmitter has none of them.
        let given = unsafe { fill.produce(frames) };
        Self {
            umem,
            rx,
            fill,
            descriptors: Box::new([FrameDesc::default(); BATCH]),
            counters: ReceiveCounters {
                frames_held: (frames.len() - given) as u64,
                ..ReceiveCounters::default()
            },
        }
    }

    /// Takes the frames that have arrived, without waiting for more.
    #[inline]
    pub fn receive(&mut self) -> Option<Batch<'_>> {
        // SAFETY: the ring belongs to this UMEM, and no batch that uses the descriptors is alive.
        let len = unsafe { self.rx.consume(&mut self.descriptors[..]) };
        if len == 0 {
            if self.fill.needs_wakeup() {
                // A failure is the link's, and the next call tries again.
                let _ = sys::kick_receive(self.rx.fd().as_raw_fd());
            }
            return None;
        }
        self.counters.frames_held += len as u64;
        Some(Batch {
            receiver: self,
            len,
        })
    }

    /// Our counts and the kernel's, at the cost of a system call.
    pub fn counters(&self) -> io::Result<ReceiveCounters> {
        let kernel = self.rx.fd().xdp_statistics()?;
        Ok(ReceiveCounters {
            dropped: kernel.rx_dropped(),
            ring_full: kernel.rx_ring_full(),
            fill_ring_empty: kernel.rx_fill_ring_empty_descs(),
            ..self.counters
        })
    }
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket stays open for as long as `self.rx` lives.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }
}

/// Received frames, on loan from the kernel until the batch is dropped.
#[derive(Debug)]
pub struct Batch<'a> {
    receiver: &'a mut Receiver,
    len: usize,
}

impl Batch<'_> {
    #[inline]
    pub fn frames(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let umem = &self.receiver.umem;
        self.receiver.descriptors[..self.len]
            .iter()
            // SAFETY: the kernel handed these frames over, and gets them back only in `drop`,
            // which cannot run while the slices borrow the batch. Nothing writes to them.
            .map(|descriptor| unsafe { umem.data(descriptor) }.contents())
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        let receiver = &mut *self.receiver;
        let descriptors = &receiver.descriptors[..self.len];
        // SAFETY: the frames came from this UMEM's RX ring, and all borrows of them have ended.
        let returned = unsafe { receiver.fill.produce(descriptors) };
        let bytes: usize = descriptors.iter().map(|frame| frame.lengths().data()).sum();
        receiver.counters.frames_held -= returned as u64;
        receiver.counters.frames += self.len as u64;
        receiver.counters.bytes += bytes as u64;
        receiver.counters.batches += 1;
    }
}
