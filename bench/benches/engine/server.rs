//! The work that both stacks are given: verify a request, and send a fixed reply to it.

use std::net::Ipv4Addr;

use shunt_tcp::{
    Application, CloseReason, Config, Conn, Egress, Engine, Instant, LinkProperties, ListenOptions,
    Route, Secrets,
};
use shunt_wire::FlowKey;

pub const SERVER_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
pub const CLIENT_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
pub const SERVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const PORT: u16 = 80;
pub const FIRST_PORT: u16 = 10_000;
pub const MAX_FRAME: usize = 1518;

pub const REQUEST: &[u8] = b"GET /plaintext HTTP/1.1\r\nHost: 10.0.0.1\r\n\r\n";
/// Shunt closes the connection after its reply.
pub const LAST_REQUEST: &[u8] = b"GET /plaintext HTTP/1.0\r\n\r\n";
pub const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\nServer: shunt\r\n\
    Date: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Type: text/plain\r\n\
    Content-Length: 13\r\n\r\nHello, World!";

pub trait Server {
    const NAME: &str;

    fn new(connections: usize) -> Self;

    /// Takes a batch of frames and sends all that follows from them.
    fn turn(&mut self, frames: &[&[u8]], now_micros: u64, output: &mut Frames);

    fn open_connections(&self) -> usize;
}

/// Frames in memory, each at the start of a cache line as in a UMEM.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    spans: Vec<(usize, usize)>,
    next: usize,
}

const LINE: usize = 64;

impl Frames {
    #[inline]
    pub fn room(&mut self) -> &mut [u8] {
        if self.bytes.len() < self.next + MAX_FRAME {
            self.bytes.resize(2 * (self.next + MAX_FRAME), 0);
        }
        &mut self.bytes[self.next..][..MAX_FRAME]
    }

    #[inline]
    pub fn commit(&mut self, len: usize) {
        self.spans.push((self.next, len));
        self.next += len.next_multiple_of(LINE);
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let frame = |&(start, len): &(usize, usize)| &self.bytes[start..][..len];
        self.spans.iter().map(frame)
    }

    pub fn clear(&mut self) {
        self.spans.clear();
        self.next = self.bytes.as_ptr().addr().wrapping_neg() % LINE;
    }
}

impl Egress for Frames {
    fn routing_epoch(&self) -> u16 {
        0
    }

    fn route(&mut self, _: &FlowKey) -> Route {
        Route::via(CLIENT_MAC)
    }

    #[inline]
    fn frame(&mut self) -> Option<&mut [u8]> {
        Some(self.room())
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        Frames::commit(self, len);
    }
}

pub struct Shunt(pub Engine);

impl Server for Shunt {
    const NAME: &str = "shunt";

    fn new(_connections: usize) -> Self {
        let mut engine = Engine::new(Config::default(), Secrets::from_seed(1), Instant::ZERO);
        engine.set_link(LinkProperties {
            mac: SERVER_MAC,
            ..LinkProperties::default()
        });
        let listener = engine.listen(None, PORT, ListenOptions::default());
        listener.expect("a new engine has no listener");
        Self(engine)
    }

    #[inline]
    fn turn(&mut self, frames: &[&[u8]], now_micros: u64, output: &mut Frames) {
        let now = Instant::from_micros(now_micros);
        let frames = frames.iter().copied();
        self.0.receive(frames, now, &mut FixedReply, |_, _| {});
        self.0.poll(now, &mut FixedReply, output);
    }

    fn open_connections(&self) -> usize {
        self.0.usage().connections
    }
}

struct FixedReply;

impl Application for FixedReply {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        conn.accept();
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        assert!(conn.send(REPLY).is_ok());
        if bytes != REQUEST {
            assert!(bytes == LAST_REQUEST);
            conn.release();
        }
        bytes.len()
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        conn.release();
    }

    fn writable(&mut self, _: &mut Conn<'_>) {}

    fn timer(&mut self, _: &mut Conn<'_>) {}

    fn closed(&mut self, conn: &mut Conn<'_>, _: CloseReason) {
        conn.release();
    }
}
