//! A connection in memory, for tests and fuzzing. It panics if the responder breaks the contract
//! of [`Transport`].

mod folder;

use std::time::{Duration, Instant};

use bytes::Bytes;

pub use self::folder::MemoryFolder;
use crate::files::{Job, MIN_CACHE_BYTES};
use crate::limits::Limits;
use crate::responder::Responder;
use crate::session::Session;
use crate::transport::{MIN_ROOM, Transport};

/// How far the responder has gone in ending the connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum CloseState {
    #[default]
    Open,
    ShutDown,
    Closed,
    ClosedNow,
    Aborted,
}

/// The transport of a [`Loopback`].
pub struct Pipe {
    /// Stands still unless the caller moves it.
    pub now: Instant,
    /// The jobs that have not run yet, and whether the connection waits for each.
    pub jobs: Vec<(Job, bool)>,
    pub close_state: CloseState,
    /// The last timeout asked for. Take it to see whether another is.
    pub timeout: Option<Duration>,
    queue: Vec<u8>,
    capacity: usize,
    wants_writable: bool,
}

impl Transport for Pipe {
    fn room(&self) -> usize {
        self.capacity - self.queue.len()
    }

    fn write(&mut self, bytes: &[u8]) {
        assert_eq!(self.close_state, CloseState::Open, "a write after the end");
        assert!(bytes.len() <= self.room(), "a write without room");
        self.queue.extend_from_slice(bytes);
    }

    fn write_shared(&mut self, bytes: &Bytes) {
        self.write(bytes);
    }

    fn want_writable(&mut self) {
        assert!(self.room() < MIN_ROOM, "waiting for room that is there");
        self.wants_writable = true;
    }

    fn queued(&self) -> usize {
        self.queue.len()
    }

    fn set_timeout(&mut self, after: Duration) {
        self.timeout = Some(after);
    }

    fn shutdown(&mut self) {
        self.end(CloseState::ShutDown);
    }

    fn close(&mut self) {
        self.end(CloseState::Closed);
    }

    fn close_now(&mut self) {
        assert!(self.queue.is_empty(), "giving up undelivered bytes");
        self.end(CloseState::ClosedNow);
    }

    fn abort(&mut self) {
        self.end(CloseState::Aborted);
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn start_job(&mut self, job: Job) {
        self.jobs.push((job, false));
    }

    fn wait_for_job(&mut self, job: Job) -> bool {
        assert!(self.jobs.iter().all(|(_, waits)| !waits), "waiting twice");
        self.jobs.push((job, true));
        true
    }
}

impl Pipe {
    fn end(&mut self, close_state: CloseState) {
        assert!(
            self.close_state < close_state.min(CloseState::Closed),
            "ended twice"
        );
        self.close_state = close_state;
    }
}

/// A responder with one connection, whose client is the caller.
pub struct Loopback {
    pub responder: Responder,
    pub session: Session,
    pub pipe: Pipe,
    /// What the client has sent and the responder has not consumed.
    pub unread: Vec<u8>,
    /// What the client has read.
    pub received: Vec<u8>,
    fin_pending: bool,
}

impl Loopback {
    /// Connects, with a send buffer of `capacity` bytes, at least [`MIN_ROOM`].
    pub fn new(capacity: usize) -> Self {
        Self::to(Responder::new(Limits::default()), capacity)
    }

    /// As [`new`](Self::new), to a responder that serves files through the smallest cache.
    pub fn with_files(capacity: usize) -> Self {
        let responder = Responder::new(Limits::default());
        Self::to(responder.with_files(MIN_CACHE_BYTES), capacity)
    }

    fn to(mut responder: Responder, capacity: usize) -> Self {
        let mut session = Session::default();
        let mut pipe = Pipe {
            now: Instant::now(),
            jobs: Vec::new(),
            close_state: CloseState::Open,
            timeout: None,
            queue: Vec::new(),
            capacity,
            wants_writable: false,
        };
        responder.connected(&mut session, &mut pipe);
        Self {
            responder,
            session,
            pipe,
            unread: Vec::new(),
            received: Vec::new(),
            fin_pending: false,
        }
    }

    /// The client sends `bytes`.
    pub fn send(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
        self.offer();
    }

    /// The client sends FIN.
    pub fn finish(&mut self) {
        self.fin_pending = true;
        self.offer();
    }

    /// The client reads up to `most` bytes. Returns how many there were.
    pub fn read(&mut self, most: usize) -> usize {
        let len = most.min(self.pipe.queue.len());
        self.received.extend(self.pipe.queue.drain(..len));
        if self.pipe.room() >= MIN_ROOM && std::mem::take(&mut self.pipe.wants_writable) {
            self.responder.writable(&mut self.session, &mut self.pipe);
            self.offer();
        }
        len
    }

    /// The client reads until nothing more comes, or until it has read `limit` bytes in all.
    pub fn read_up_to(&mut self, limit: usize) {
        while self.read(limit.saturating_sub(self.received.len())) > 0 {}
    }

    /// Runs the jobs that are due now on `folder`. Returns false if there were none.
    pub fn run_jobs(&mut self, folder: &MemoryFolder) -> bool {
        let jobs = std::mem::take(&mut self.pipe.jobs);
        for (job, waits) in &jobs {
            self.responder.job_done(job, folder.run(job), self.pipe.now);
            self.pipe.wants_writable |= waits;
        }
        self.read(0);
        !jobs.is_empty()
    }

    /// As [`read_up_to`](Self::read_up_to), with every job run on `folder` at once.
    pub fn download(&mut self, folder: &MemoryFolder, limit: usize) {
        for _ in 0..10_000 {
            self.read_up_to(limit);
            if !self.run_jobs(folder) {
                return;
            }
        }
        panic!("the responder keeps asking for the disk");
    }

    /// Lets the timer expire, and returns the time that it was set for.
    pub fn expire(&mut self) -> Duration {
        let timeout = self.pipe.timeout.take().expect("no timer is running");
        self.responder.timer(&mut self.session, &mut self.pipe);
        timeout
    }

    fn offer(&mut self) {
        let Self {
            responder,
            session,
            pipe,
            unread,
            ..
        } = self;
        if !unread.is_empty() {
            let consumed = responder.data(session, pipe, unread);
            unread.drain(..consumed);
        }
        if (unread.is_empty() || !pipe.wants_writable) && std::mem::take(&mut self.fin_pending) {
            responder.end_of_stream(session, pipe);
        }
    }
}
