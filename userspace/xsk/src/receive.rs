//! The RX and fill rings.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use xsk_rs::{FillQueue, FrameDesc, RxQueue, Umem};

use crate::options::MOST_BUFFERS;
use crate::{Options, sys};

/// The most frames that one [`Batch`] holds.
pub const BATCH: usize = 64;
/// A batch goes on to the end of its last frame.
const MOST_DESCRIPTORS: usize = BATCH + MOST_BUFFERS;

/// The receiving half of a queue. Its descriptor is readable while frames wait.
#[derive(Debug)]
pub struct Receiver {
    umem: Umem,
    rx: RxQueue,
    fill: FillQueue,
    descriptors: Box<[FrameDesc; MOST_DESCRIPTORS]>,
    /// Where the frames of the current batch are: in the UMEM, or in `joined`.
    places: Box<[Place; MOST_DESCRIPTORS]>,
    /// Copies of the frames that came in several buffers, if any can.
    joined: Option<Vec<u8>>,
    busy_poll: bool,
    counters: ReceiveCounters,
}

#[derive(Clone, Copy, Debug)]
struct Place(*const [u8]);

// SAFETY: a place is read only through a borrow of the receiver, which owns what it points to.
unsafe impl Send for Place {}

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
    pub(crate) fn new(
        umem: Umem,
        rx: RxQueue,
        mut fill: FillQueue,
        frames: &[FrameDesc],
        options: &Options,
    ) -> Self {
        // SAFETY: the frames belong to this UMEM and the transmitter has none of them.
        let given = unsafe { fill.produce(frames) };
        Self {
            umem,
            rx,
            fill,
            descriptors: Box::new([FrameDesc::default(); _]),
            places: Box::new([Place(&[]); _]),
            joined: options
                .is_multi_buffer()
                .then(|| Vec::with_capacity(MOST_DESCRIPTORS * options.buffer_capacity())),
            busy_poll: options.busy_poll,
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
        let len = unsafe { self.rx.consume(&mut self.descriptors[..BATCH]) };
        if len == 0 {
            if self.busy_poll || self.fill.needs_wakeup() {
                self.kick();
            }
            return None;
        }
        let (buffers, frames) = match self.joined {
            None => (len, self.place_in_buffers(len)),
            Some(_) => self.place_jumbo(len),
        };
        self.counters.frames_held += buffers as u64;
        Some(Batch {
            receiver: self,
            buffers,
            frames,
        })
    }

    /// Has the driver look at the fill ring. After a reset it may not know that it needs that.
    pub fn kick(&self) {
        // A failure is the link's, and a later kick tries again.
        let _ = sys::kick_receive(self.rx.fd().as_raw_fd());
    }

    /// Whether the driver says that it has run out of frames. How many it has cannot be seen, as the
    /// kernel publishes what it took from the fill ring only when it next delivers a frame.
    pub fn driver_is_dry(&self) -> bool {
        self.fill.needs_wakeup()
    }

    #[inline]
    fn place_in_buffers(&mut self, len: usize) -> usize {
        for (place, descriptor) in self.places.iter_mut().zip(&self.descriptors[..len]) {
            // SAFETY: the kernel has handed this buffer over, and nothing writes to it.
            *place = Place(unsafe { self.umem.data(descriptor) }.contents());
        }
        len
    }

    /// Joins the frames that came in pieces, and returns the numbers of buffers and of frames.
    #[inline(never)]
    fn place_jumbo(&mut self, mut buffers: usize) -> (usize, usize) {
        // The kernel publishes a frame's buffers together, so the rest of the last is in the ring.
        while self.descriptors[buffers - 1].has_more_frames()
            && let Some(next) = self.descriptors.get_mut(buffers)
            // SAFETY: as in `receive`.
            && unsafe { self.rx.consume_one(next) } == 1
        {
            buffers += 1;
        }
        // SAFETY: the kernel has handed these buffers over, and nothing writes to them.
        let contents = |descriptor| unsafe { self.umem.data(descriptor) }.contents();
        let frames = self.descriptors[..buffers].split_inclusive(|piece| !piece.has_more_frames());
        let joined = self.joined.get_or_insert_default();
        joined.clear();
        for piece in frames.clone().filter(|pieces| pieces.len() > 1).flatten() {
            joined.extend_from_slice(contents(piece));
        }
        let (mut rest, mut count) = (joined.as_slice(), 0);
        for (place, pieces) in self.places.iter_mut().zip(frames) {
            *place = Place(match pieces {
                [whole] => contents(whole),
                _ => {
                    let len: usize = pieces.iter().map(|piece| piece.lengths().data()).sum();
                    rest.split_off(..len).unwrap_or_default()
                }
            });
            count += 1;
        }
        (buffers, count)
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
    buffers: usize,
    frames: usize,
}

impl Batch<'_> {
    #[inline]
    pub fn frames(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.receiver.places[..self.frames]
            .iter()
            // SAFETY: the kernel gets the buffers back only in `drop`, and `joined` changes only in
            // the next `receive`. Neither can run while the slices borrow the batch.
            .map(|place| unsafe { &*place.0 })
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        let receiver = &mut *self.receiver;
        let descriptors = &receiver.descriptors[..self.buffers];
        // SAFETY: the frames came from this UMEM's RX ring, and all borrows of them have ended.
        let returned = unsafe { receiver.fill.produce(descriptors) };
        let bytes: usize = descriptors.iter().map(|frame| frame.lengths().data()).sum();
        receiver.counters.frames_held -= returned as u64;
        receiver.counters.frames += self.frames as u64;
        receiver.counters.bytes += bytes as u64;
        receiver.counters.batches += 1;
        // The worker may sleep before it next finds the ring empty.
        if receiver.fill.needs_wakeup() {
            receiver.kick();
        }
    }
}
