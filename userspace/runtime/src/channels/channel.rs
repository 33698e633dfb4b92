//! What the streams of one channel share: its memory, its rings and its doorbells.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{MsgFlags, send};
use shunt_ipc::channel::{Consumer, Event, Geometry, Producer, Region};
use shunt_ipc::client::ChannelFiles;
use socket2::{Domain, Socket, Type};

use super::arena::Arena;

/// A process that has this many answers unread or still to come has no more commands read.
const MOST_UNANSWERED: usize = 1024;

pub(super) struct Channel {
    pub(super) region: Region,
    pub(super) arena: Arena,
    pub(super) commands: Consumer,
    events: Producer,
    /// Events that found the ring full. A slot has at most two `Changed` here.
    unsent: VecDeque<Event>,
    /// Events have been added since the last publication, or since the doorbell was last rung.
    has_news: bool,
    owes_doorbell: bool,
    /// The process shares this eventfd, and could make a read of it block. So it is only watched.
    pub(super) worker_doorbell: OwnedFd,
    /// `None` once the process has gone.
    process_doorbell: Option<Socket>,
    /// Connection attempts that wait for a route.
    pub(super) connecting: usize,
    /// The sum of the streams' send queues as they were last seen, and what it should not exceed.
    pub(super) queued: usize,
    pub(super) most_queued: usize,
    /// The slots whose cursors are [to be polled](super::polling), and whether that cannot wait.
    pub(super) polled: Vec<u32>,
    pub(super) must_poll: bool,
}

impl Channel {
    pub(super) fn new(geometry: Geometry, most_queued: usize) -> io::Result<(Self, ChannelFiles)> {
        let (region, memory) = Region::create(geometry)?;
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let (ours, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None)?;
        // Descriptors that the process sent here could take any time to close.
        ours.shutdown(std::net::Shutdown::Read)?;
        let files = ChannelFiles {
            geometry,
            memory,
            worker_doorbell: event.as_fd().try_clone_to_owned()?,
            process_doorbell: theirs.into(),
        };
        // The process has yet to see this channel, and may be waiting already.
        region.header().process_asleep.store(1, Relaxed);
        let channel = Self {
            region,
            arena: Arena::new(geometry.arena_bytes),
            commands: Consumer::default(),
            events: Producer::default(),
            unsent: VecDeque::new(),
            has_news: false,
            owes_doorbell: false,
            worker_doorbell: event.into(),
            process_doorbell: Some(ours),
            connecting: 0,
            queued: 0,
            most_queued,
            polled: Vec::new(),
            must_poll: false,
        };
        Ok((channel, files))
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.process_doorbell.is_some()
    }

    /// The process learns of this by its doorbell.
    pub(super) fn close(&mut self) {
        if let Some(doorbell) = self.process_doorbell.take() {
            // A child between its fork and its exec has a copy of the socket.
            let _ = doorbell.shutdown(std::net::Shutdown::Both);
        }
        self.unsent = VecDeque::new();
    }

    #[inline]
    pub(super) fn is_stalled(&self) -> bool {
        !self.unsent.is_empty()
    }

    #[inline]
    pub(super) fn has_commands(&self) -> bool {
        self.commands.has_commands(&self.region)
            && self.is_open()
            && self.connecting < MOST_UNANSWERED
            && !self.has_many_unsent()
    }

    #[inline]
    fn has_many_unsent(&self) -> bool {
        self.unsent.len() >= MOST_UNANSWERED + 2 * self.region.geometry.slots as usize
    }

    /// Says whether the event is in the ring, or needs no delivery. Otherwise it waits its turn.
    #[inline(always)]
    pub(super) fn post(&mut self, event: Event) -> bool {
        if !self.is_open() {
            return true;
        }
        self.has_news = true;
        let is_sent = !self.is_stalled() && self.events.push_event(&self.region, event);
        if !is_sent {
            self.unsent.push_back(event);
        }
        is_sent
    }

    /// Moves waiting events to the ring, and tells `sent` of each.
    #[cold]
    pub(super) fn post_unsent(&mut self, mut sent: impl FnMut(&Event)) {
        let stalled = &self.region.header().events_stalled;
        stalled.store(1, Relaxed);
        fence(SeqCst);
        while let Some(event) =
            (self.unsent).pop_front_if(|event| self.events.push_event(&self.region, *event))
        {
            sent(&event);
            self.has_news = true;
        }
        stalled.store(u32::from(!self.unsent.is_empty()), Relaxed);
    }

    /// Makes the events visible, and says whether the process is to be woken.
    #[inline]
    pub(super) fn publish(&mut self) -> bool {
        if std::mem::take(&mut self.has_news) {
            self.events.publish_events(&self.region);
            self.owes_doorbell = true;
        }
        self.owes_doorbell
    }

    #[inline]
    pub(super) fn runs_on(&self, cpu: u32) -> bool {
        self.region.header().process_cpu.load(Relaxed) == cpu + 1
    }

    /// Wakes the process, if it sleeps.
    pub(super) fn ring(&mut self) {
        self.owes_doorbell = false;
        fence(SeqCst);
        let asleep = &self.region.header().process_asleep;
        if asleep.load(Relaxed) != 0
            && asleep.swap(0, Relaxed) != 0
            && let Some(doorbell) = &self.process_doorbell
        {
            // A socket that is full wakes its reader just as well.
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
            let _ = send(doorbell.as_raw_fd(), &[0], flags);
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.close();
    }
}
