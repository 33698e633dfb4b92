//! The application on each host: it writes a known stream and checks the one that it reads.

use std::collections::BTreeMap;

use bytes::Bytes;
use shunt_tcp::{Application, CloseReason, Conn, ConnId, Instant};
use shunt_wire::FlowKey;

use super::scenario::{Behaviour, CLIENT, Reader, Scenario};
use crate::stream::Stream;

/// The client's port for the first transfer. Each transfer has its own.
pub(super) const FIRST_PORT: u16 = 40_000;

/// A connection that has ended.
pub(super) struct ClosedConnection {
    pub transfer: usize,
    pub reason: CloseReason,
    /// The whole stream and its end were read.
    pub is_complete: bool,
}

pub(super) struct Endpoint<'a> {
    scenario: &'a Scenario,
    side: usize,
    sessions: BTreeMap<ConnId, Session<'a>>,
    pub closed: Vec<ClosedConnection>,
    pub bytes_read: u64,
    pub fault: Option<String>,
}

struct Session<'a> {
    transfer: usize,
    behaviour: &'a Behaviour,
    outgoing: Stream,
    incoming: Stream,
    expected: u64,
    read: u64,
    written: u64,
    saw_fin: bool,
    is_blocked: bool,
    is_shut: bool,
    is_ticking: bool,
    is_released: bool,
}

type Outcome = Result<(), String>;

impl<'a> Endpoint<'a> {
    pub(super) fn new(scenario: &'a Scenario, side: usize) -> Self {
        Self {
            scenario,
            side,
            sessions: BTreeMap::new(),
            closed: Vec::new(),
            bytes_read: 0,
            fault: None,
        }
    }

    /// Takes on an active open. With Fast Open it writes before the handshake.
    pub(super) fn opened(&mut self, conn: &mut Conn<'_>, writes_early: bool) {
        let mut session = self.session_for(conn.flow());
        if writes_early && let Err(fault) = session.write(conn) {
            self.fault.get_or_insert(fault);
        }
        self.sessions.insert(conn.id(), session);
    }

    /// The transfers of the connections that are open.
    pub(super) fn open_transfers(&self) -> impl Iterator<Item = usize> {
        self.sessions.values().map(|session| session.transfer)
    }

    fn session_for(&self, flow: &FlowKey) -> Session<'a> {
        let port = if self.side == CLIENT {
            flow.local_port
        } else {
            flow.remote_port
        };
        let transfer = usize::from(port - FIRST_PORT);
        let sides = &self.scenario.transfers[transfer].sides;
        let stream = |side: usize| Stream::new((2 * transfer + side) as u32);
        Session {
            transfer,
            behaviour: &sides[self.side],
            outgoing: stream(self.side),
            incoming: stream(1 - self.side),
            expected: sides[1 - self.side].sends,
            read: 0,
            written: 0,
            saw_fin: false,
            is_blocked: false,
            is_shut: false,
            is_ticking: false,
            is_released: false,
        }
    }

    /// Runs `event`, then whatever the session can do next.
    fn handle(
        &mut self,
        conn: &mut Conn<'_>,
        event: impl FnOnce(&mut Session<'a>, &mut Conn<'_>) -> Outcome,
    ) {
        let session = self.sessions.get_mut(&conn.id());
        let Some(session) = session.filter(|session| !session.is_released) else {
            self.fault
                .get_or_insert("an event for a connection that is not open".into());
            return;
        };
        let read_before = session.read;
        if let Err(fault) = event(session, conn).and_then(|()| session.proceed(conn)) {
            self.fault
                .get_or_insert(format!("transfer {}: {fault}", session.transfer));
        }
        self.bytes_read += session.read - read_before;
    }
}

impl Session<'_> {
    fn is_complete(&self) -> bool {
        self.saw_fin && self.read == self.expected
    }

    fn take(&mut self, bytes: &[u8]) -> Outcome {
        let end = self.read + bytes.len() as u64;
        if end > self.expected || !self.incoming.matches(self.read, bytes) {
            let is_right = |(at, byte): &(u64, &u8)| {
                *at < self.expected && self.incoming.slice(*at, 1) == [**byte]
            };
            let right = (self.read..).zip(bytes).take_while(is_right).count() as u64;
            return Err(format!(
                "byte {} is not one that was sent",
                self.read + right
            ));
        }
        self.read = end;
        Ok(())
    }

    fn may_write(&self) -> bool {
        !self.is_blocked && !self.is_shut && (!self.behaviour.answers || self.is_complete())
    }

    fn write(&mut self, conn: &mut Conn<'_>) -> Outcome {
        let left = (self.behaviour.sends - self.written) as usize;
        let bytes = self
            .outgoing
            .slice(self.written, left.min(self.behaviour.write_size));
        let room = conn.send_room();
        let sent = match self.behaviour.shares_buffers {
            true => conn.send_shared(&Bytes::from_static(bytes)),
            false => conn.send(bytes),
        };
        // After a reset, `closed` is on its way.
        let Ok(sent) = sent else {
            self.is_blocked = true;
            return Ok(());
        };
        if sent < bytes.len().min(room) {
            return Err(format!("room for {room} bytes, but only {sent} were taken"));
        }
        self.written += sent as u64;
        self.is_blocked = sent < bytes.len();
        Ok(())
    }

    fn proceed(&mut self, conn: &mut Conn<'_>) -> Outcome {
        let behaviour = self.behaviour;
        if behaviour.aborts_at.is_some_and(|at| self.read >= at) {
            self.is_released = true;
            conn.abort();
            return Ok(());
        }
        while self.may_write() && self.written < behaviour.sends && !behaviour.writes_slowly {
            self.write(conn)?;
        }
        if self.may_write() && self.written == behaviour.sends {
            self.is_shut = true;
            conn.shutdown();
        }
        if self.is_shut && self.is_complete() {
            self.is_released = true;
            conn.release();
        } else if self.may_write() {
            self.start_ticking(conn);
        }
        Ok(())
    }

    fn start_ticking(&mut self, conn: &mut Conn<'_>) {
        if !std::mem::replace(&mut self.is_ticking, true) {
            let at = conn.now().as_micros() + self.behaviour.tick;
            conn.set_timer(Some(Instant::from_micros(at)));
        }
    }

    fn tick(&mut self, conn: &mut Conn<'_>) -> Outcome {
        self.is_ticking = false;
        if let Reader::Slow(read_size) = self.behaviour.reader {
            let mut buffer = vec![0; read_size];
            if let Ok(len @ 1..) = conn.recv(&mut buffer) {
                self.take(&buffer[..len])?;
                self.start_ticking(conn);
            }
        }
        if self.may_write() {
            self.write(conn)
        } else {
            Ok(())
        }
    }
}

impl Application for Endpoint<'_> {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        if conn.listener().is_some() {
            conn.accept();
            self.opened(conn, false);
        }
        self.handle(conn, |_, _| Ok(()));
    }

    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        let mut len = bytes.len();
        self.handle(conn, |session, conn| {
            let is_last = session.read + len as u64 >= session.expected;
            match session.behaviour.reader {
                Reader::Records(size) if !is_last => len -= len % size,
                Reader::Records(_) | Reader::Eager => {}
                Reader::Slow(_) => {
                    len = 0;
                    session.start_ticking(conn);
                }
            }
            session.take(&bytes[..len])
        });
        len
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.handle(conn, |session, conn| {
            let arrived = session.read + conn.unread().len() as u64;
            match std::mem::replace(&mut session.saw_fin, true) {
                true => Err("the stream ended twice".into()),
                false if arrived == session.expected => Ok(()),
                false => Err(format!(
                    "the stream ended after {arrived} of {} bytes",
                    session.expected
                )),
            }
        });
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.handle(conn, |session, _| {
            session.is_blocked = false;
            Ok(())
        });
    }

    fn timer(&mut self, conn: &mut Conn<'_>) {
        self.handle(conn, Session::tick);
    }

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        let Some(mut session) = self.sessions.remove(&conn.id()) else {
            self.fault
                .get_or_insert(format!("a connection that is not open was {reason:?}"));
            return;
        };
        if !session.is_released {
            if let Err(fault) = session.take(conn.unread()) {
                self.fault.get_or_insert(fault);
            }
            conn.release();
        }
        self.closed.push(ClosedConnection {
            transfer: session.transfer,
            reason,
            is_complete: session.is_complete(),
        });
    }
}
