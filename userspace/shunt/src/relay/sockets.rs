//! The far engine's application: it copies between each connection and a kernel socket.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::mem::replace;
use std::net::{IpAddr, Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use shunt_tcp::{Application, CloseReason, Conn, ConnId, Engine, Instant};
use socket2::SockRef;

use super::poller::Poller;

const LAST_CALL: Duration = Duration::from_millis(1);

pub(super) struct Sockets {
    pub(super) poller: Arc<Poller>,
    /// Those whose handshake in memory is under way, by their address in the far engine.
    expected: HashMap<IpAddr, RelayedSocket>,
    /// By the index of the connection, which is also the poller's token.
    open: HashMap<usize, (ConnId, RelayedSocket)>,
    due: Vec<usize>,
    buffer: Box<[u8]>,
}

struct RelayedSocket {
    stream: TcpStream,
    read_ended: bool,
    write_ended: bool,
    failed: bool,
    had_last_call: bool,
}

impl Sockets {
    pub(super) fn new(poller: Arc<Poller>) -> Self {
        Self {
            poller,
            expected: HashMap::new(),
            open: HashMap::new(),
            due: Vec::new(),
            buffer: vec![0; 32 << 10].into(),
        }
    }

    pub(super) fn expect(&mut self, address: IpAddr, stream: TcpStream) {
        let socket = RelayedSocket {
            stream,
            read_ended: false,
            write_ended: false,
            failed: false,
            had_last_call: false,
        };
        self.expected.insert(address, socket);
    }

    /// Resets those whose connection was given up, or refused, before it was made.
    pub(super) fn forget_expected(&mut self) {
        self.expected.clear();
    }

    pub(super) fn close_all(&mut self) {
        self.forget_expected();
        self.open.clear();
    }

    pub(super) fn find_ready(&mut self) {
        (self.due).extend(self.poller.changed().map(|token| token as usize));
    }

    pub(super) fn any_is_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub(super) fn have_all_ended(&self) -> bool {
        self.open.values().all(|(_, socket)| socket.write_ended)
    }

    pub(super) fn copy(&mut self, engine: &mut Engine, now: Instant) {
        self.due.sort_unstable();
        self.due.dedup();
        for index in self.due.drain(..) {
            let Some((id, socket)) = self.open.get_mut(&index) else {
                continue;
            };
            if let Some(mut conn) = engine.connection(*id, now) {
                socket.write(&mut conn);
                socket.read(&mut conn, &mut self.buffer);
                match conn.close_reason() {
                    None if !socket.failed => continue,
                    // What the peer sent before its reset gets a moment to go first.
                    None if conn.send_queue() > 0 && !replace(&mut socket.had_last_call, true) => {
                        conn.set_timer(Some(now + LAST_CALL));
                        continue;
                    }
                    // A stream that has come whole goes on to a slow client, however this ended.
                    Some(_) if conn.peer_closed() && !socket.write_ended && !socket.failed => {
                        continue;
                    }
                    _ => {}
                }
                conn.abort();
            }
            self.open.remove(&index);
        }
    }
}

impl RelayedSocket {
    fn write(&mut self, conn: &mut Conn<'_>) {
        while !conn.unread().is_empty() {
            match self.stream.write(conn.unread()) {
                Ok(len) => conn.consume(len),
                Err(error) => return self.note(&error),
            }
        }
        if conn.peer_closed() && !replace(&mut self.write_ended, true) {
            self.failed |= self.stream.shutdown(Shutdown::Write).is_err();
        }
    }

    fn read(&mut self, conn: &mut Conn<'_>, buffer: &mut [u8]) {
        if self.read_ended {
            // No read would report a reset that follows the peer's FIN.
            self.failed |= !matches!(self.stream.take_error(), Ok(None));
        }
        while !self.read_ended {
            let room = conn.send_room().min(buffer.len());
            if room == 0 {
                return conn.want_writable();
            }
            match self.stream.read(&mut buffer[..room]) {
                Ok(0) => {
                    self.read_ended = true;
                    // After a failed write, the kernel reports a reset as the end of the stream.
                    if !self.failed {
                        conn.shutdown();
                    }
                }
                Ok(len) => self.failed |= conn.send(&buffer[..len]) != Ok(len),
                Err(error) => return self.note(&error),
            }
        }
    }

    fn note(&mut self, error: &io::Error) {
        self.failed |= error.kind() != ErrorKind::WouldBlock;
    }
}

impl Drop for RelayedSocket {
    fn drop(&mut self) {
        // A stream that is cut short must not look complete.
        if !self.write_ended {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

impl Application for Sockets {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        conn.accept();
        let index = conn.id().index();
        match self.expected.remove(&conn.flow().local.to_ip()) {
            Some(socket) if self.poller.watch(&socket.stream, index as u64).is_ok() => {
                self.open.insert(index, (conn.id(), socket));
                self.due.push(index);
            }
            _ => conn.abort(),
        }
    }

    fn data(&mut self, conn: &mut Conn<'_>, _: &[u8]) -> usize {
        self.due.push(conn.id().index());
        0
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.due.push(conn.id().index());
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.due.push(conn.id().index());
    }

    fn timer(&mut self, conn: &mut Conn<'_>) {
        self.due.push(conn.id().index());
    }

    fn closed(&mut self, conn: &mut Conn<'_>, _: CloseReason) {
        self.due.push(conn.id().index());
    }
}
