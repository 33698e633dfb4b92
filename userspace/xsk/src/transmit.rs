//! The TX and completion rings.

mod checksum_offload;
mod jumbo;
mod refusals;
mod staggering;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::jumbo::Jumbo;
use self::refusals::Refusals;
use self::staggering::{SHORT_FRAME, Staggering};
use crate::ring::Descriptor;
use crate::{CopyMode, Socket, sys};

/// What copy mode sends per kick on kernels without a settable budget.
const FRAMES_PER_KICK: usize = 32;
/// In zero-copy the driver goes on by itself after a kick, unless it had no carrier or was being
/// reset. So it is kicked again for the same frames, but only this often.
pub const KICK_AGAIN_AFTER: Duration = Duration::from_millis(1);
/// While one frame is committed, the start of the one that is used this much later is prefetched.
const PREFETCH_DISTANCE: usize = 4;
/// Enough for a short reply. The CPU's own prefetcher follows a longer one.
const PREFETCH_LINES: usize = 4;

/// The sending half of a queue: [`frame`](Self::frame), write, [`commit`](Self::commit), and
/// [`flush`](Self::flush) once per batch.
#[derive(Debug)]
pub struct Transmitter {
    socket: Arc<Socket>,
    /// The room in one buffer.
    capacity: usize,
    jumbo: Option<Jumbo>,
    /// A stack, so that the frames in use stay in the cache.
    free: Vec<u64>,
    staggering: Staggering,
    /// In the TX ring: the end of what is committed, and of what the kernel has been shown.
    staged: u32,
    submitted: u32,
    /// In the completion ring, which gets an entry for each of the TX ring's.
    reclaimed: u32,
    /// An earlier transmitter left frames with the kernel, and it cannot be told which.
    is_settling: bool,
    /// The TX ring was not empty when last seen.
    backlog: bool,
    /// When a zero-copy backlog is next worth a kick, once that has been worked out.
    next_kick: Option<Instant>,
    refusals: Refusals,
    counters: TransmitCounters,
}

/// How a [`Transmitter::flush`] left the TX ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    /// There was nothing to send.
    Idle,
    /// The kernel has taken everything.
    Sent,
    /// Frames remain, and leave only if `flush` is called again: do not sleep.
    Backlog,
    /// Frames remain, and the driver has been told: call again within [`KICK_AGAIN_AFTER`].
    Told,
    /// Frames remain because the interface is down: try again after a pause.
    LinkDown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransmitCounters {
    pub frames: u64,
    pub bytes: u64,
    pub kicks: u64,
    /// Frames that the driver refused, and that were given up.
    pub dropped: u64,
    /// Times that a frame which the driver refused was queued again.
    pub retried: u64,
    /// Frames whose checksum was left to the NIC.
    pub checksums_offloaded: u64,
    /// Times that a frame was asked for and none was free.
    pub starved: u64,
    /// Frames that the kernel has finished with.
    pub completed: u64,
    /// Frames in the TX ring that the kernel has not yet taken.
    pub frames_waiting: u64,
    /// Frames that are written or with the kernel.
    pub frames_in_flight: u64,
    /// With `frames_in_flight`, always the number of transmit frames.
    pub frames_free: u64,
}

impl Transmitter {
    /// A driver completes frames in order, so those that an earlier transmitter left with it are the
    /// last in the TX ring. Copy mode need not, and is waited for.
    pub(crate) fn new(socket: Arc<Socket>) -> Self {
        let (submitted, reclaimed) = (socket.tx.produced(), socket.completion.consumed());
        let mut this = Self {
            capacity: socket.options.buffer_capacity(),
            jumbo: Jumbo::new(&socket.options),
            free: Vec::with_capacity(socket.options.transmit_frames as usize),
            staggering: Staggering::new(&socket.options),
            staged: submitted,
            submitted,
            reclaimed,
            is_settling: socket.options.mode == CopyMode::Copy && submitted != reclaimed,
            backlog: submitted != reclaimed,
            next_kick: None,
            refusals: Refusals::new(socket.options.transmit_frames),
            counters: TransmitCounters::default(),
            socket,
        };
        if !this.is_settling {
            this.find_free_frames();
        }
        this
    }

    fn find_free_frames(&mut self) {
        let (options, staggering) = (&self.socket.options, self.staggering);
        let mut taken: Vec<_> = (self.entries(self.reclaimed, self.staged))
            .map(|buffer| staggering.short(buffer.address))
            .collect();
        taken.sort_unstable();
        let all = (0..options.transmit_frames)
            .map(|frame| staggering.short(options.address_of(options.receive_frames + frame)));
        self.free.clear();
        self.free
            .extend(all.filter(|address| taken.binary_search(address).is_err()));
    }

    /// Those of the TX ring, from a position that is not before `reclaimed`.
    fn entries(&self, from: u32, to: u32) -> impl DoubleEndedIterator<Item = Descriptor> {
        // SAFETY: only we write to the ring, and it is large enough to still hold these.
        (0..to.wrapping_sub(from))
            .map(move |offset| unsafe { self.socket.tx.read(from.wrapping_add(offset)) })
    }

    fn in_kernel(&self) -> usize {
        self.submitted.wrapping_sub(self.reclaimed) as usize
    }

    #[inline]
    fn stage(&mut self, buffer: Descriptor) {
        // SAFETY: we are the only producer, and the ring has room for every frame.
        unsafe { self.socket.tx.write(self.staged, buffer) };
        self.staged = self.staged.wrapping_add(1);
    }

    /// Room for one frame, holding stale bytes, or `None` while all frames are in flight. It is the
    /// same room until [`commit`](Self::commit) or [`flush`](Self::flush).
    #[inline(always)]
    pub fn frame(&mut self) -> Option<&mut [u8]> {
        self.frame_for(usize::MAX)
    }

    /// As [`frame`](Self::frame), but the room may end after `len` bytes.
    #[inline(always)]
    pub fn frame_for(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.jumbo.is_some() {
            return self.jumbo_frame();
        }
        if self.free.is_empty() {
            self.reclaim();
            self.counters.starved += u64::from(self.free.is_empty());
        }
        let address = self.free.last_mut()?;
        let room = if len <= SHORT_FRAME {
            self.socket.bytes_of(*address, SHORT_FRAME)
        } else {
            *address = self.staggering.long(*address);
            self.socket.bytes_of(*address, self.capacity)
        };
        // SAFETY: a free frame is in no ring, and `&mut self` excludes any other view of it.
        Some(unsafe { &mut *room })
    }

    /// Queues the first `len` bytes of the room that [`frame`](Self::frame) gave.
    #[inline(always)]
    pub fn commit(&mut self, len: usize) {
        if self.jumbo.is_some() {
            return self.commit_jumbo(len);
        }
        let Some(address) = self.free.pop() else {
            return;
        };
        let mut buffer = Descriptor {
            address,
            len: len.min(self.capacity) as u32,
            options: 0,
        };
        if self.offloads_checksums() {
            buffer.options = self.request_checksum(buffer);
        }
        self.stage(buffer);
        if let Some(later) = self
            .free
            .get(self.free.len().wrapping_sub(PREFETCH_DISTANCE))
        {
            shunt_memory::prefetch_for_write::<PREFETCH_LINES>(
                self.socket.bytes_of(*later, 0).cast(),
            );
        }
        self.counters.frames += 1;
        self.counters.bytes += len as u64;
    }

    /// Hands the committed frames to the kernel, and kicks it for as long as that helps.
    ///
    /// # Errors
    /// In copy mode, the socket is beyond use, as when its interface was deleted.
    #[inline]
    pub fn flush(&mut self) -> io::Result<Flush> {
        self.flush_up_to(self.staged)
    }

    /// As [`flush`](Self::flush), but keeps back the frames that the kernel has not yet been shown.
    pub fn flush_backlog(&mut self) -> io::Result<Flush> {
        self.flush_up_to(self.submitted)
    }

    /// The bytes that the kernel has been shown, and has not finished with.
    pub fn bytes_in_flight(&mut self) -> usize {
        self.reclaim();
        let buffers = self.entries(self.reclaimed, self.submitted);
        buffers.map(|buffer| buffer.len as usize).sum()
    }

    #[inline]
    fn flush_up_to(&mut self, end: u32) -> io::Result<Flush> {
        let has_news = end != self.submitted;
        if !has_news && !self.backlog {
            return Ok(Flush::Idle);
        }
        self.submitted = end;
        self.socket.tx.set_produced(self.submitted);

        let mode = self.socket.options.mode;
        let kicked = match mode {
            CopyMode::Copy => self.kick_until_copied(),
            CopyMode::ZeroCopy => self.kick_driver(has_news),
        };
        self.reclaim();
        if self.refusals.need_attention() {
            self.retry_refused();
        }
        self.backlog = self.ring_occupancy() > 0;
        match kicked {
            Ok(()) if !self.backlog => Ok(Flush::Sent),
            Ok(()) if mode == CopyMode::Copy => Ok(Flush::Backlog),
            Ok(()) => Ok(Flush::Told),
            // A driver that is being reset has other words for it.
            Err(_) if mode == CopyMode::ZeroCopy => Ok(Flush::LinkDown),
            Err(error) if error.raw_os_error() == Some(libc::ENETDOWN) => Ok(Flush::LinkDown),
            Err(error) => Err(error),
        }
    }

    fn ring_occupancy(&self) -> usize {
        self.submitted.wrapping_sub(self.socket.tx.consumed()) as usize
    }

    fn kick_driver(&mut self, has_news: bool) -> io::Result<()> {
        if !has_news {
            let now = Instant::now();
            if now < *self.next_kick.get_or_insert(now + KICK_AGAIN_AFTER) {
                return Ok(());
            }
        }
        self.next_kick = None;
        let busy_poll = self.socket.options.busy_poll;
        if !busy_poll && !self.socket.tx.needs_wakeup() {
            return Ok(());
        }
        self.counters.kicks += 1;
        let (fd, waiting) = (self.socket.as_fd().as_raw_fd(), self.ring_occupancy());
        sys::kick_transmit(fd)?;
        // Busy polling runs the driver's receiving half, and some drivers send only from the other.
        if busy_poll && waiting > 0 && self.ring_occupancy() == waiting {
            sys::wake_driver(fd);
        }
        Ok(())
    }

    fn kick_until_copied(&mut self) -> io::Result<()> {
        // EAGAIN means either a spent budget or a full device. Only the first is worth another
        // kick, and it can happen no more often than this.
        let mut budgets = self.ring_occupancy() / FRAMES_PER_KICK;
        let (mut drops, oldest) = (self.in_kernel(), self.reclaimed);
        loop {
            self.counters.kicks += 1;
            let Err(error) = sys::kick_transmit(self.socket.as_fd().as_raw_fd()) else {
                return Ok(());
            };
            match error.raw_os_error() {
                Some(libc::EAGAIN) if budgets > 0 => budgets -= 1,
                // The driver dropped one frame, which completes like any other.
                Some(libc::EBUSY) if drops > 0 => {
                    drops -= 1;
                    self.keep_refused(oldest);
                }
                Some(libc::EAGAIN | libc::EBUSY | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => {
                    return Ok(());
                }
                _ => return Err(error),
            }
        }
    }

    /// Completions name their frames, so their order does not matter.
    #[inline(never)]
    fn reclaim(&mut self) {
        let (completion, first) = (&self.socket.completion, self.reclaimed);
        self.reclaimed = completion.produced();
        let count = self.reclaimed.wrapping_sub(first);
        // SAFETY: the kernel has produced these entries, and they are not yet consumed.
        let address = |offset| unsafe { completion.read(first.wrapping_add(offset)) };
        let staggering = self.staggering;
        (self.free).extend((0..count).map(|offset| staggering.short(address(offset))));
        completion.set_consumed(self.reclaimed);
        self.counters.completed += u64::from(count);
        if self.is_settling {
            self.settle();
        }
    }

    #[cold]
    fn settle(&mut self) {
        self.free.clear();
        self.is_settling = self.in_kernel() > 0;
        if !self.is_settling {
            self.find_free_frames();
        }
    }

    pub fn counters(&mut self) -> TransmitCounters {
        self.reclaim();
        TransmitCounters {
            frames_waiting: self.ring_occupancy() as u64,
            frames_in_flight: self.staged.wrapping_sub(self.reclaimed).into(),
            frames_free: self.free.len() as u64,
            ..self.counters
        }
    }
}
