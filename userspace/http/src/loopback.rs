//! A connection in memory, for tests and fuzzing. It panics if the responder breaks the contract
//! of [`Transport`].

use std::time::Duration;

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
    Aborted,
}

/// The transport of a [`Loopback`].
#[derive(Default)]
pub struct Pipe {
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

    fn write_static(&mut self, bytes: &'static [u8]) {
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

    fn abort(&mut self) {
        self.end(CloseState::Aborted);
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
        let mut responder = Responder::new(Limits::default());
        let mut session = Session::default();
        let mut pipe = Pipe {
            capacity,
            ..Pipe::default()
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
