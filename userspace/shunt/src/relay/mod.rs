//! Kernel sockets as connections of an engine, which is all that a handler knows.
//!
//! Two engines talk to each other in memory. The near one has the handler's connections, and the
//! far one copies each to and from a kernel socket. Neither touches a worker's own engine, so the
//! packet path pays nothing for them.

mod poller;
mod sockets;

use std::io;
use std::net::{IpAddr, Ipv6Addr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt_runtime::errors::from_open;
use shunt_runtime::settings::Settings;
use shunt_tcp::{
    Application, Config, Conn, ConnId, Egress, Engine, LinkProperties, ListenOptions, Route,
    Secrets, SocketOptions,
};
use shunt_wire::{Checksums, FlowKey};

pub(crate) use self::poller::Poller;
use self::sockets::Sockets;

const MTU: u16 = 9000;
const FRAME_BYTES: usize = MTU as usize + 32;
/// The far engine listens on the first port and refuses the second.
const PORTS: [u16; 2] = [1, 2];
/// Each connection's far address is this and a serial number.
const NETWORK: u128 = 0xfd00 << 112;
/// Exchanges in one run, so that a bulk transfer cannot keep a worker from its queues.
const ROUNDS: usize = 4;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Relay {
    near: Engine,
    far: Engine,
    sockets: Sockets,
    wire: Wire,
    options: SocketOptions,
    origin: Instant,
    opened: u64,
}

impl Relay {
    pub(crate) fn new(settings: &Settings) -> io::Result<Self> {
        let engine = || {
            let config = Config {
                max_connections: settings.engine.max_connections.min(1 << 16),
                buffer_budget: settings.engine.buffer_budget.min(64 << 20),
                max_send_buffer: 256 << 10,
                max_receive_buffer: 256 << 10,
                max_time_wait: 0,
                pacing: false,
                ..Config::default()
            };
            // No other program sees or chooses these flows.
            let secrets = Secrets {
                cookie: [0; 16],
                isn: [0; 16],
                table: [0; 16],
            };
            let mut engine = Engine::new(config, secrets, shunt_tcp::Instant::from_micros(0));
            engine.set_link(LinkProperties {
                mtu: MTU,
                checksums: Checksums::AlreadyVerified,
                ..LinkProperties::default()
            });
            engine
        };
        let mut far = engine();
        far.listen(None, PORTS[0], ListenOptions::default())
            .map_err(|error| from_open(error, format_args!("cannot relay")))?;
        Ok(Self {
            near: engine(),
            far,
            sockets: Sockets::new(Arc::new(Poller::new()?)),
            wire: Wire::default(),
            options: SocketOptions::default(),
            origin: Instant::now(),
            opened: 0,
        })
    }

    /// What to wait on between two runs.
    pub(crate) fn poller(&self) -> &Arc<Poller> {
        &self.sockets.poller
    }

    fn time(&self, now: Instant) -> shunt_tcp::Instant {
        shunt_tcp::Instant::from_micros((now - self.origin).as_micros() as u64)
    }

    /// Makes a connection that leads to `socket`, or without one, a connection that is refused.
    pub(crate) fn open(&mut self, socket: Option<TcpStream>, now: Instant) -> io::Result<ConnId> {
        self.opened += 1;
        let flow = FlowKey {
            local: IpAddr::from(Ipv6Addr::from(NETWORK)).into(),
            remote: IpAddr::from(Ipv6Addr::from(NETWORK | u128::from(self.opened))).into(),
            local_port: PORTS[0],
            remote_port: PORTS[usize::from(socket.is_none())],
        };
        if let Some(socket) = &socket {
            socket.set_nonblocking(true)?;
            socket.set_nodelay(true)?;
        }
        let id = (self.near.connect(flow, &self.options, self.time(now)))
            .map_err(|error| from_open(error, format_args!("cannot relay a connection")))?;
        if let Some(socket) = socket {
            self.sockets.expect(flow.remote.to_ip(), socket);
        }
        self.poller().doorbell.ring();
        Ok(id)
    }

    /// What is done with it takes effect in the next run, which this asks for.
    pub(crate) fn connection(&mut self, id: ConnId, now: Instant) -> Option<Conn<'_>> {
        self.poller().doorbell.ring();
        self.near.connection(id, self.time(now))
    }

    pub(crate) fn ids(&self, from_index: usize) -> impl Iterator<Item = ConnId> {
        self.near.ids(from_index)
    }

    /// Whether the kernel has all that there is to send, and the end of each stream.
    pub(crate) fn is_drained(&self) -> bool {
        self.near.ids(0).all(|id| self.near.is_delivered(id)) && self.sockets.have_all_ended()
    }

    /// Moves what can be moved, and says how long to wait on the poller before the next run.
    pub(crate) fn run(&mut self, now: Instant, application: &mut impl Application) -> Duration {
        let now = self.time(now);
        self.sockets.find_ready();
        let mut wait = Duration::ZERO;
        for _ in 0..ROUNDS {
            self.sockets.copy(&mut self.far, now);
            self.far.poll(now, &mut self.sockets, &mut self.wire);
            self.wire.deliver(&mut self.near, now, application);
            self.near.poll(now, application, &mut self.wire);
            self.wire.deliver(&mut self.far, now, &mut self.sockets);
            let deadlines = [self.near.next_deadline(), self.far.next_deadline()];
            wait = match deadlines.into_iter().flatten().min() {
                _ if self.sockets.any_is_due() => Duration::ZERO,
                Some(deadline) => deadline.max(now) - now,
                None => LONGEST_WAIT,
            };
            if !wait.is_zero() {
                self.sockets.forget_expected();
                break;
            }
        }
        wait
    }

    /// Resets what is still open. The application hears of every connection.
    pub(crate) fn end(&mut self, now: Instant, application: &mut impl Application) {
        self.run(now, application);
        let now = self.time(now);
        for id in self.near.ids(0).collect::<Vec<_>>() {
            if let Some(mut conn) = self.near.connection(id, now) {
                conn.abort();
            }
        }
        self.near.poll(now, application, &mut self.wire);
        self.sockets.close_all();
    }
}

/// Frames on their way from one engine to the other.
#[derive(Default)]
struct Wire {
    bytes: Vec<u8>,
    lengths: Vec<usize>,
    used: usize,
}

impl Wire {
    fn deliver(&mut self, to: &mut Engine, now: shunt_tcp::Instant, app: &mut impl Application) {
        let mut rest = &self.bytes[..std::mem::take(&mut self.used)];
        for len in self.lengths.drain(..) {
            let frame;
            (frame, rest) = rest.split_at(len);
            to.receive_handed_over(frame, now, app);
        }
    }
}

impl Egress for Wire {
    fn routing_epoch(&self) -> u16 {
        0
    }

    fn route(&mut self, _: &FlowKey) -> Route {
        Route::Known {
            next_hop: Some([2, 0, 0, 0, 0, 1]),
            mtu: MTU,
            advertised_mss: None,
        }
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        let end = self.used + FRAME_BYTES;
        if self.bytes.len() < end {
            self.bytes.resize(end, 0);
        }
        Some(&mut self.bytes[self.used..end])
    }

    fn commit(&mut self, len: usize) {
        self.lengths.push(len);
        self.used += len;
    }
}
