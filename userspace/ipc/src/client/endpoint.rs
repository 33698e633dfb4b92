//! The process's end of a channel.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, fence};
use std::sync::{Arc, Mutex, MutexGuard};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::observer::{Observer, Observers, lock};
use crate::channel::{Command, Consumer, Event, Geometry, Producer, Region};
use crate::descriptors::keep;

/// What a worker gives a process to open a channel.
pub struct ChannelFiles {
    pub geometry: Geometry,
    pub memory: OwnedFd,
    /// An eventfd, which wakes the worker.
    pub worker_doorbell: OwnedFd,
    /// A socket, on which the worker wakes the process. Its end is the channel's.
    pub process_doorbell: OwnedFd,
}

/// Which daemon, session and worker a channel leads to.
#[derive(Clone, Default)]
pub(super) struct Identity {
    pub(super) daemon: u64,
    pub(super) session: u32,
    pub(super) worker: u16,
    /// The index of the interface, which is the zone of every link-local address.
    pub(super) zone: u32,
    /// How often the process has forked in this session.
    pub(super) forks: Arc<AtomicU32>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) ring: Producer,
    /// Commands that found the ring full. A stream's bytes wait until these have gone.
    pub(super) overflow: VecDeque<Command>,
}

pub struct Endpoint<O> {
    pub(super) region: Region,
    pub(super) identity: Identity,
    pub(super) observers: Observers<O>,
    pub(super) process_doorbell: OwnedFd,
    worker_doorbell: OwnedFd,
    outbox: Mutex<Outbox>,
    inbox: Mutex<Consumer>,
    has_ended: AtomicBool,
    /// The channel is the parent process's, and only its private fields may be touched.
    pub(super) is_inherited: AtomicBool,
}

impl<O: Observer> Endpoint<O> {
    pub(super) fn open(files: ChannelFiles, identity: Identity) -> io::Result<Self> {
        Ok(Self {
            region: Region::map(&files.memory, files.geometry)?,
            identity,
            observers: Observers::new(files.geometry.slots),
            process_doorbell: keep(files.process_doorbell),
            worker_doorbell: keep(files.worker_doorbell),
            outbox: Mutex::default(),
            inbox: Mutex::default(),
            has_ended: false.into(),
            is_inherited: false.into(),
        })
    }

    #[inline]
    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Acquire)
    }

    pub(super) fn end(&self) {
        self.has_ended.store(true, Release);
        fence(SeqCst);
        self.observers.notify_all();
    }

    pub(super) fn with_zone(&self, mut address: SocketAddr) -> SocketAddr {
        if let SocketAddr::V6(address) = &mut address
            && address.ip().is_unicast_link_local()
        {
            address.set_scope_id(self.identity.zone);
        }
        address
    }

    #[inline]
    pub(super) fn outbox(&self) -> MutexGuard<'_, Outbox> {
        lock(&self.outbox)
    }

    #[inline]
    pub(super) fn send(&self, command: Command) {
        self.send_quietly(command);
        self.ring();
    }

    /// For a command that can wait until the worker next wakes.
    #[inline(always)]
    pub(super) fn send_quietly(&self, command: Command) {
        let mut outbox = self.outbox();
        if outbox.overflow.is_empty() && outbox.ring.push_command(&self.region, command) {
            return outbox.ring.publish_commands(&self.region);
        }
        // One for each read could otherwise pile up.
        if !self.has_ended() && outbox.overflow.back() != Some(&command) {
            outbox.overflow.push_back(command);
            drop(outbox);
            self.flush_overflow();
        }
    }

    /// Says whether every command is now in the ring.
    #[cold]
    pub(super) fn flush_overflow(&self) -> bool {
        let Outbox { ring, overflow } = &mut *self.outbox();
        if overflow.is_empty() {
            return true;
        }
        // Set first, so that the worker cannot empty the ring unnoticed after our attempt.
        self.region.header().commands_stalled.store(1, Relaxed);
        fence(SeqCst);
        while (overflow.front()).is_some_and(|next| ring.push_command(&self.region, *next)) {
            overflow.pop_front();
        }
        ring.publish_commands(&self.region);
        self.ring();
        overflow.is_empty()
    }

    /// Wakes the worker, if it sleeps.
    #[inline(always)]
    pub(super) fn ring(&self) {
        fence(SeqCst);
        if self.region.header().worker_asleep.load(Relaxed) != 0 {
            self.wake_worker();
        }
    }

    #[inline(never)]
    fn wake_worker(&self) {
        if self.region.header().worker_asleep.swap(0, Relaxed) != 0 {
            self.note_cpu();
            // The counter cannot fill up in a lifetime.
            let _ = nix::unistd::write(&self.worker_doorbell, &1u64.to_ne_bytes());
        }
    }

    /// A worker does not spin on the CPU that its process needs.
    pub(super) fn note_cpu(&self) {
        // SAFETY: the call has no arguments.
        let cpu = (unsafe { libc::sched_getcpu() } + 1).cast_unsigned();
        let noted = &self.region.header().process_cpu;
        if noted.load(Relaxed) != cpu {
            noted.store(cpu, Relaxed);
        }
    }

    /// Asks for the doorbell, and says whether no event is waiting.
    pub(super) fn arm(&self) -> bool {
        let inbox = lock(&self.inbox);
        if inbox.has_events(&self.region) {
            return false;
        }
        self.note_cpu();
        self.region.header().process_asleep.store(1, Relaxed);
        fence(SeqCst);
        !inbox.has_events(&self.region)
    }

    /// Empties the doorbell, and says whether the worker still has the channel.
    pub(super) fn answer_doorbell(&self) -> bool {
        let socket = self.process_doorbell.as_raw_fd();
        let outcome = recv(socket, &mut [0; 64], MsgFlags::MSG_DONTWAIT);
        matches!(outcome, Ok(1..) | Err(Errno::EAGAIN | Errno::EINTR))
    }

    /// Fills `events` as far as it can, and returns how many there are.
    pub(super) fn take_events(&self, events: &mut [Event]) -> usize {
        let (mut inbox, mut count) = (lock(&self.inbox), 0);
        while count < events.len()
            && let Ok(Some(event)) = inbox.pop_event(&self.region)
        {
            events[count] = event;
            count += 1;
        }
        if count > 0 {
            inbox.release_events(&self.region);
            drop(inbox);
            fence(SeqCst);
            if self.region.header().events_stalled.load(Relaxed) != 0 {
                self.ring();
            }
        }
        count
    }
}
