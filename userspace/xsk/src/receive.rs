//! The RX and fill rings.

mod repeats;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use self::repeats::Repeats;
use crate::ring::Descriptor;
use crate::{Socket, sys};

/// The most frames that one [`Batch`] holds.
pub const BATCH: usize = 64;
/// More than a segment that the kernel has merged. A batch goes on to the end of its last frame, but
/// one that is longer than this may be cut short.
pub const LONGEST_FRAME: usize = 72 << 10;
/// While one frame is read, the start of the one that comes this much later is prefetched.
const PREFETCH_DISTANCE: usize = 4;
const PREFETCH_LINES: usize = 8;
/// Of a frame that has no more, such as an ACK or a bare request.
const SHORT_FRAME_LINES: usize = 2;

/// The receiving half of a queue. Its descriptor is readable while frames wait.
#[derive(Debug)]
pub struct Receiver {
    socket: Arc<Socket>,
    /// In the RX ring. Each buffer that is taken goes back at once, so the fill ring's position is
    /// always this one plus the number of receive frames.
    position: u32,
    /// Where the frames of the current batch are: in the UMEM, or in `joined`.
    places: Box<[Place; BATCH]>,
    /// Copies of the frames that came in several buffers, if any can.
    joined: Option<Vec<u8>>,
    repeats: Repeats,
    counters: ReceiveCounters,
    /// The kernel's counts when this receiver took the rings.
    counted_before: [u64; 3],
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
    /// The fill ring is written first, so it tells how far an earlier receiver got.
    pub(crate) fn new(socket: Arc<Socket>) -> Self {
        let options = socket.options;
        let position = socket.fill.produced().wrapping_sub(options.receive_frames);
        socket.rx.set_consumed(position);
        Self {
            position,
            places: Box::new([Place(&[]); _]),
            joined: options
                .is_multi_buffer()
                .then(|| Vec::with_capacity(BATCH * options.buffer_capacity() + LONGEST_FRAME)),
            repeats: Repeats::new(options.receive_frames, position),
            counters: ReceiveCounters::default(),
            counted_before: kernel_counts(&socket).unwrap_or_default(),
            socket,
        }
    }

    /// Takes the frames that have arrived, without waiting for more.
    #[inline]
    pub fn receive(&mut self) -> Option<Batch<'_>> {
        let waiting = self.socket.rx.produced().wrapping_sub(self.position) as usize;
        if waiting == 0 {
            if self.socket.options.busy_poll || self.socket.fill.needs_wakeup() {
                self.kick();
            }
            return None;
        } else if self
            .repeats
            .check(&self.socket, self.position, waiting as u32)
        {
            return None;
        }
        let (buffers, frames) = match self.joined {
            None => self.place_in_buffers(waiting.min(BATCH)),
            Some(_) => self.place_jumbo(waiting),
        };
        self.counters.frames_held += buffers as u64;
        Some(Batch {
            receiver: self,
            buffers,
            frames,
        })
    }

    /// Whether the driver has delivered a buffer twice. Nothing more is then received, and the queue
    /// must be opened again.
    pub fn is_broken(&self) -> bool {
        self.repeats.is_found
    }

    /// How many buffers wait in the RX ring, and how many the queue has.
    #[inline]
    pub fn backlog(&self) -> (u32, u32) {
        let waiting = self.socket.rx.produced().wrapping_sub(self.position);
        (waiting, self.socket.options.receive_frames)
    }

    /// Has the driver look at the fill ring. After a reset it may not know that it needs that.
    pub fn kick(&self) {
        // A failure is the link's, and a later kick tries again.
        let _ = sys::kick_receive(self.as_fd().as_raw_fd());
    }

    /// Whether the driver says that it has run out of frames. How many it has cannot be seen, as the
    /// kernel publishes what it took from the fill ring only when it next delivers a frame.
    pub fn driver_is_dry(&self) -> bool {
        self.socket.fill.needs_wakeup()
    }

    /// The first `len` descriptors, which the caller has seen the kernel produce.
    #[inline]
    fn waiting(socket: &Socket, position: u32, len: usize) -> impl Iterator<Item = Descriptor> {
        // SAFETY: the kernel leaves an entry alone until we have consumed it.
        (0..len as u32).map(move |offset| unsafe { socket.rx.read(position.wrapping_add(offset)) })
    }

    /// Returns the numbers of buffers and of frames.
    #[inline]
    fn place_in_buffers(&mut self, len: usize) -> (usize, usize) {
        locate(&self.socket, self.position, &mut self.places[..len]);
        (len, len)
    }

    /// Also joins the frames that came in pieces.
    #[inline(never)]
    fn place_jumbo(&mut self, waiting: usize) -> (usize, usize) {
        let socket = &*self.socket;
        let joined = self.joined.get_or_insert_default();
        joined.clear();
        let (mut buffers, mut frames, mut start) = (0, 0, 0);
        // The kernel publishes a frame's buffers together, so the rest of the last is in the ring.
        for piece in Self::waiting(socket, self.position, waiting) {
            buffers += 1;
            let mut frame = socket
                .bytes_of(piece.address, piece.len as usize)
                .cast_const();
            if piece.is_continued() || joined.len() > start {
                // SAFETY: the kernel has handed this buffer over, and nothing writes to it.
                let bytes = unsafe { &*frame };
                // Earlier places point into `joined`, so it must never move.
                joined
                    .extend_from_slice(&bytes[..bytes.len().min(joined.capacity() - joined.len())]);
                let first = joined.as_ptr().wrapping_add(start);
                frame = std::ptr::slice_from_raw_parts(first, joined.len() - start);
            }
            if !piece.is_continued() {
                self.places[frames] = Place(frame);
                (frames, start) = (frames + 1, joined.len());
                if buffers >= BATCH {
                    break;
                }
            }
        }
        (buffers, frames)
    }

    /// Our counts and the kernel's, at the cost of a system call.
    pub fn counters(&self) -> io::Result<ReceiveCounters> {
        let now = kernel_counts(&self.socket)?;
        let since = |index: usize| now[index].saturating_sub(self.counted_before[index]);
        Ok(ReceiveCounters {
            dropped: since(0),
            ring_full: since(1),
            fill_ring_empty: since(2),
            ..self.counters
        })
    }
}

/// Out of line, like [`refill`], the loop keeps the rings' addresses in registers.
#[inline(never)]
fn locate(socket: &Socket, first: u32, places: &mut [Place]) {
    let buffers = Receiver::waiting(socket, first, places.len());
    for (place, buffer) in places.iter_mut().zip(buffers) {
        *place = Place(socket.bytes_of(buffer.address, buffer.len as usize));
    }
}

/// Writes `count` received buffers into the fill ring, and returns how many bytes they held.
#[inline(never)]
fn refill(socket: &Socket, first: u32, count: usize) -> u64 {
    let (mut filled, mut bytes) = (first.wrapping_add(socket.options.receive_frames), 0);
    for buffer in Receiver::waiting(socket, first, count) {
        // SAFETY: we are the only producer, and the ring has room for every frame.
        unsafe { socket.fill.write(filled, buffer.address) };
        filled = filled.wrapping_add(1);
        bytes += u64::from(buffer.len);
    }
    bytes
}

fn kernel_counts(socket: &Socket) -> io::Result<[u64; 3]> {
    let all = sys::statistics(socket.as_fd().as_raw_fd())?;
    Ok([
        all.rx_dropped,
        all.rx_ring_full,
        all.rx_fill_ring_empty_descs,
    ])
}

impl AsFd for Receiver {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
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
    /// Leaves out of [`frames`](Self::frames) those that are not `wanted`.
    pub fn retain(&mut self, mut wanted: impl FnMut(&[u8]) -> bool) {
        let (places, mut kept) = (&mut self.receiver.places, 0);
        for index in 0..self.frames {
            // SAFETY: as in `frames`.
            if wanted(unsafe { &*places[index].0 }) {
                places[kept] = places[index];
                kept += 1;
            }
        }
        self.receiver.counters.frames += (self.frames - kept) as u64;
        self.frames = kept;
    }

    #[inline]
    pub fn frames(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let places = &self.receiver.places[..self.frames];
        places.iter().enumerate().map(move |(index, place)| {
            match places.get(index + PREFETCH_DISTANCE) {
                Some(Place(later)) if later.len() > 64 * SHORT_FRAME_LINES => {
                    shunt_memory::prefetch_lines::<PREFETCH_LINES>(later.cast());
                }
                Some(Place(later)) => {
                    shunt_memory::prefetch_lines::<SHORT_FRAME_LINES>(later.cast())
                }
                None => {}
            }
            // SAFETY: the kernel gets the buffers back only in `drop`, and `joined` changes only in
            // the next `receive`. Neither can run while the slices borrow the batch.
            unsafe { &*place.0 }
        })
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        let receiver = &mut *self.receiver;
        let (socket, first) = (&*receiver.socket, receiver.position);
        let bytes = refill(socket, first, self.buffers);
        receiver.position = first.wrapping_add(self.buffers as u32);
        socket.fill.set_produced(
            receiver
                .position
                .wrapping_add(socket.options.receive_frames),
        );
        socket.rx.set_consumed(receiver.position);
        receiver.counters.frames_held -= self.buffers as u64;
        receiver.counters.frames += self.frames as u64;
        receiver.counters.bytes += bytes;
        receiver.counters.batches += 1;
        // The worker may sleep before it next finds the ring empty.
        if socket.fill.needs_wakeup() {
            receiver.kick();
        }
    }
}

#[cfg(test)]
mod tests;
