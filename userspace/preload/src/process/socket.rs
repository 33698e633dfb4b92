//! What the library knows of each socket and epoll set.

use std::cell::UnsafeCell;
use std::collections::VecDeque;
use std::ffi::c_int;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use shunt_ipc::client::{Change, Listener, Observer, Stream};

use crate::options::Options;
use crate::outcome::{Outcome, Stop};
use crate::table::Id;

/// As an open file in the kernel, it is shared by a descriptor's duplicates.
pub struct Socket {
    pub kind: Kind,
    pub family: c_int,
    pub options: Options,
    pub descriptors: Vec<c_int>,
    pub registrations: Vec<Registration>,
    /// Each thread that sleeps on it, and what that thread waits for.
    pub waiters: Vec<(usize, Change)>,
}

pub enum Kind {
    /// A kernel TCP socket, which may yet listen or connect.
    Unconnected(Unconnected),
    Listening(Listening),
    Connected(Connection),
    Epoll(EpollSet),
}

#[derive(Default)]
pub struct Unconnected {
    /// It is bound, or another process or stdio may use it.
    pub connects_in_kernel: bool,
    /// It has a setting that the daemon cannot honour.
    pub needs_kernel: bool,
    /// The process's count when the socket was made. After a fork, another process shares it.
    pub forks: u32,
}

pub struct Listening {
    /// `None` while an inherited socket has not been used.
    pub offers: Option<Arc<Listener<Watch>>>,
    pub accepts: u8,
    /// This process, or one that it was forked from, has asked for a connection.
    pub is_served: bool,
}

pub struct Connection {
    pub stream: Stream<Watch>,
    /// Placeholders share their flags, so theirs cannot be used.
    pub is_nonblocking: bool,
    pub is_read_shut: bool,
    /// No call of `connect` has yet reported how the handshake ended.
    pub is_connecting: bool,
}

#[derive(Default)]
pub struct EpollSet {
    /// Members that may be ready, each with its registration's ticket. Some may have left.
    pub ready: VecDeque<(Id, u64)>,
    pub members: usize,
    /// The members that are in the kernel's set too: all but the streams.
    pub shared: Vec<Id>,
    /// Our events filled the last answer, so the kernel's come first in the next.
    pub is_kernels_turn: bool,
    /// The process's, when the set was last used.
    pub generation: u32,
}

/// A socket's place in an epoll set.
#[derive(Clone, Copy)]
pub struct Registration {
    pub set: Id,
    pub fd: c_int,
    pub events: u32,
    pub data: u64,
    /// Tells it from every other registration.
    pub ticket: u64,
    pub is_queued: bool,
    /// It has `EPOLLONESHOT`, and has been reported.
    pub is_spent: bool,
}

impl Socket {
    #[inline]
    pub fn connection(&mut self) -> Outcome<&mut Connection> {
        match &mut self.kind {
            Kind::Connected(connection) => Ok(connection),
            _ => Err(Stop::Kernel),
        }
    }

    #[inline]
    pub fn epoll(&mut self) -> Outcome<&mut EpollSet> {
        match &mut self.kind {
            Kind::Epoll(set) => Ok(set),
            _ => Err(Stop::Kernel),
        }
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.kind, Kind::Connected(_))
    }
}

pub struct Sockets {
    /// Each at its number less one.
    slots: Vec<Option<Socket>>,
    free: Vec<Id>,
}

impl Sockets {
    pub const fn new() -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
        }
    }

    pub fn insert(&mut self, socket: Socket) -> Id {
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as Id
        });
        self.slots[id as usize - 1] = Some(socket);
        id
    }

    pub fn remove(&mut self, id: Id) {
        self.slots[id as usize - 1] = None;
        self.free.push(id);
    }

    #[inline]
    pub fn get(&mut self, id: Id) -> Option<&mut Socket> {
        (self.slots.get_mut((id as usize).wrapping_sub(1))?).as_mut()
    }

    pub fn ids(&self, wanted: impl Fn(&Socket) -> bool) -> Vec<Id> {
        let slots = (1..).zip(&self.slots);
        Vec::from_iter(slots.filter_map(|(id, it)| it.as_ref().is_some_and(&wanted).then_some(id)))
    }
}

impl Index<Id> for Sockets {
    type Output = Socket;

    #[inline]
    fn index(&self, id: Id) -> &Socket {
        self.slots[id as usize - 1].as_ref().expect("it is open")
    }
}

impl IndexMut<Id> for Sockets {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut Socket {
        self.get(id).expect("it is open")
    }
}

/// Leads from one of the client's streams or listeners to our socket.
#[derive(Default)]
pub struct Watch(AtomicU32);

struct Changes(UnsafeCell<VecDeque<(Id, Change)>>);

// SAFETY: it is reached only under the process's lock, as is every call of the client.
unsafe impl Sync for Changes {}

static CHANGES: Changes = Changes(UnsafeCell::new(VecDeque::new()));

impl Watch {
    pub fn report_as(&self, id: Id) {
        self.0.store(id, Relaxed);
    }

    /// The oldest change that the client has reported.
    #[inline]
    pub fn take_change() -> Option<(Id, Change)> {
        // SAFETY: see `Changes`.
        unsafe { &mut *CHANGES.0.get() }.pop_front()
    }
}

impl Observer for Watch {
    #[inline]
    fn notify(&self, change: Change) {
        // SAFETY: see `Changes`.
        unsafe { &mut *CHANGES.0.get() }.push_back((self.0.load(Relaxed), change));
    }

    fn reset(&self) {
        self.report_as(0);
    }
}
