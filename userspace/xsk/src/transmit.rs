//! The TX and completion rings.

mod jumbo;

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use xsk_rs::{CompQueue, FrameDesc, TxQueue, Umem};

use self::jumbo::Jumbo;
use crate::{BATCH, CopyMode, Options, sys};

/// What copy mode sends per kick on kernels without a settable budget.
const FRAMES_PER_KICK: usize = 32;
/// In zero-copy the driver goes on by itself after a kick, unless it had no carrier or was being
/// reset. So it is kicked again for the same frames, but only this often.
pub const KICK_AGAIN_AFTER: Duration = Duration::from_millis(1);

/// The sending half of a queue: [`frame`](Self::frame), write, [`commit`](Self::commit), and
/// [`flush`](Self::flush) once per batch.
#[derive(Debug)]
pub struct Transmitter {
    umem: Umem,
    tx: TxQueue,
    completion: CompQueue,
    mode: CopyMode,
    busy_poll: bool,
    jumbo: Option<Jumbo>,
    /// A stack, so that the frames in use stay in the cache.
    free: Vec<FrameDesc>,
    staged: Vec<FrameDesc>,
    completed: Box<[FrameDesc; BATCH]>,
    /// Given to the kernel and not yet completed.
    in_kernel: usize,
    ring_size: u32,
    /// The TX ring was not empty when last seen.
    backlog: bool,
    /// When a zero-copy backlog is next worth a kick, once that has been worked out.
    next_kick: Option<Instant>,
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
    /// Frames that the driver dropped.
    pub dropped: u64,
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
    pub(crate) fn new(
        umem: Umem,
        mut tx: TxQueue,
        completion: CompQueue,
        free: Vec<FrameDesc>,
        options: &Options,
    ) -> Self {
        Self {
            umem,
            ring_size: tx.nb_free_exact(),
            tx,
            completion,
            mode: options.mode,
            busy_poll: options.busy_poll,
            jumbo: Jumbo::new(options),
            staged: Vec::with_capacity(free.len()),
            free,
            completed: Box::new([FrameDesc::default(); BATCH]),
            in_kernel: 0,
            backlog: false,
            next_kick: None,
            counters: TransmitCounters::default(),
        }
    }

    /// Room for one frame, holding stale bytes, or `None` while all frames are in flight. It is the
    /// same room until [`commit`](Self::commit) or [`flush`](Self::flush).
    #[inline]
    pub fn frame(&mut self) -> Option<&mut [u8]> {
        if self.jumbo.is_some() {
            return self.jumbo_frame();
        }
        if self.free.is_empty() {
            self.reclaim();
            self.counters.starved += u64::from(self.free.is_empty());
        }
        let descriptor = self.free.last_mut()?;
        // SAFETY: a free frame is in no ring, and `&mut self` excludes any other view of it.
        let mut data = unsafe { self.umem.data_mut(descriptor) };
        data.cursor().set_pos(usize::MAX);
        let room: *mut [u8] = data.contents_mut();
        // SAFETY: only the lifetime grows, from that of `data` to that of the borrow of `self`,
        // during which the frame stays free and the UMEM mapped.
        Some(unsafe { &mut *room })
    }

    /// Queues the first `len` bytes of the room that [`frame`](Self::frame) gave.
    #[inline]
    pub fn commit(&mut self, len: usize) {
        if self.jumbo.is_some() {
            return self.commit_jumbo(len);
        }
        let Some(mut descriptor) = self.free.pop() else {
            return;
        };
        // SAFETY: as in `frame`; the view only sets the length, which it keeps within the frame.
        unsafe { self.umem.data_mut(&mut descriptor) }
            .cursor()
            .set_pos(len);
        self.staged.push(descriptor);
        self.counters.frames += 1;
        self.counters.bytes += len as u64;
    }

    /// Hands the committed frames to the kernel, and kicks it for as long as that helps.
    ///
    /// # Errors
    /// In copy mode, the socket is beyond use, as when its interface was deleted.
    #[inline]
    pub fn flush(&mut self) -> io::Result<Flush> {
        if self.staged.is_empty() && !self.backlog {
            return Ok(Flush::Idle);
        }
        // SAFETY: staged frames belong to this UMEM, and are not touched again until they complete.
        let submitted = unsafe { self.tx.produce(&self.staged) };
        self.staged.drain(..submitted);
        self.in_kernel += submitted;

        let kicked = match self.mode {
            CopyMode::Copy => self.kick_until_copied(),
            CopyMode::ZeroCopy => self.kick_driver(submitted > 0),
        };
        self.reclaim();
        self.backlog = !self.staged.is_empty() || self.ring_occupancy() > 0;
        match kicked {
            Ok(()) if !self.backlog => Ok(Flush::Sent),
            Ok(()) if self.mode == CopyMode::Copy => Ok(Flush::Backlog),
            Ok(()) => Ok(Flush::Told),
            // A driver that is being reset has other words for it.
            Err(_) if self.mode == CopyMode::ZeroCopy => Ok(Flush::LinkDown),
            Err(error) if error.raw_os_error() == Some(libc::ENETDOWN) => Ok(Flush::LinkDown),
            Err(error) => Err(error),
        }
    }

    fn ring_occupancy(&mut self) -> usize {
        (self.ring_size - self.tx.nb_free_exact()) as usize
    }

    fn kick_driver(&mut self, has_news: bool) -> io::Result<()> {
        if !has_news {
            let now = Instant::now();
            if now < *self.next_kick.get_or_insert(now + KICK_AGAIN_AFTER) {
                return Ok(());
            }
        }
        self.next_kick = None;
        if !self.busy_poll && !self.tx.needs_wakeup() {
            return Ok(());
        }
        self.counters.kicks += 1;
        let (fd, waiting) = (self.tx.fd().as_raw_fd(), self.ring_occupancy());
        sys::kick_transmit(fd)?;
        // Busy polling runs the driver's receiving half, and some drivers send only from the other.
        if self.busy_poll && waiting > 0 && self.ring_occupancy() == waiting {
            sys::wake_driver(fd);
        }
        Ok(())
    }

    fn kick_until_copied(&mut self) -> io::Result<()> {
        // EAGAIN means either a spent budget or a full device. Only the first is worth another
        // kick, and it can happen no more often than this.
        let mut budgets = self.ring_occupancy() / FRAMES_PER_KICK;
        let mut drops = self.in_kernel;
        loop {
            self.counters.kicks += 1;
            let Err(error) = sys::kick_transmit(self.tx.fd().as_raw_fd()) else {
                return Ok(());
            };
            match error.raw_os_error() {
                Some(libc::EAGAIN) if budgets > 0 => budgets -= 1,
                // The driver dropped one frame, which completes like any other.
                Some(libc::EBUSY) if drops > 0 => {
                    drops -= 1;
                    self.counters.dropped += 1;
                }
                Some(libc::EAGAIN | libc::EBUSY | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => {
                    return Ok(());
                }
                _ => return Err(error),
            }
        }
    }

    /// Completions name their frames, so their order does not matter.
    fn reclaim(&mut self) {
        while self.in_kernel > 0 {
            // SAFETY: the completion ring belongs to this UMEM.
            let count = unsafe { self.completion.consume(&mut self.completed[..]) };
            if count == 0 {
                return;
            }
            self.in_kernel -= count;
            self.counters.completed += count as u64;
            self.free.extend_from_slice(&self.completed[..count]);
        }
    }

    pub fn counters(&mut self) -> TransmitCounters {
        self.reclaim();
        TransmitCounters {
            frames_waiting: self.ring_occupancy() as u64,
            frames_in_flight: (self.staged.len() + self.in_kernel) as u64,
            frames_free: self.free.len() as u64,
            ..self.counters
        }
    }
}
