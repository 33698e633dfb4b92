//! The engine, against a peer and an application that do anything.
//!
//! Frames are well formed and their numbers are chosen near the connection's own, so that most
//! get past the first checks.

use std::time::Duration;

use shunt_tcp::{
    Application, CloseReason, Config, Congestion, Conn, EcnMode, Engine, Instant, Keepalive,
    LinkProperties, ListenOptions, Secrets, SocketOptions, SynCookies, Usage,
};
use shunt_wire::{Checksums, Packet, parse};

use self::peer::FuzzedPeer;
use crate::egress::MemoryEgress;
use crate::frames::{self, PEER_MAC};

mod peer;

const PORT: u16 = 80;
const SIZES: [u32; 8] = [0, 1, 7, 500, 1000, 1448, 5000, 60_000];

/// The fuzzer's bytes, as a run of choices. It gives zeros once they are used up.
struct Choices<'a>(&'a [u8]);

impl Choices<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[usize::from(self.byte()) % options.len()]
    }

    fn bits(&mut self) -> [bool; 8] {
        let byte = self.byte();
        std::array::from_fn(|bit| byte >> bit & 1 == 1)
    }
}

/// Takes at most `read_limit` bytes at a time, and sends them back.
struct Echo {
    read_limit: usize,
}

impl Application for Echo {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        conn.accept();
    }

    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.read_limit);
        conn.send(&bytes[..len]).unwrap_or(len)
    }

    fn end_of_stream(&mut self, _: &mut Conn<'_>) {}

    fn writable(&mut self, _: &mut Conn<'_>) {}

    fn timer(&mut self, conn: &mut Conn<'_>) {
        conn.resume();
    }

    fn closed(&mut self, conn: &mut Conn<'_>, _: CloseReason) {
        conn.release();
    }
}

struct Harness {
    engine: Engine,
    egress: MemoryEgress,
    echo: Echo,
    options: SocketOptions,
    peers: [FuzzedPeer; 2],
    now: u64,
}

/// Two bytes configure the engine, and the rest are steps. The engine must not panic, spin or send
/// a malformed frame, and must hold nothing some time after its application has let go.
pub fn engine(data: &[u8]) {
    let mut choices = Choices(data);
    let mut harness = Harness::new(&mut choices);
    while !choices.0.is_empty() {
        harness.step(&mut choices);
    }
    harness.egress.allowance = usize::MAX;
    harness.settle();
    for id in harness.engine.ids(0).collect::<Vec<_>>() {
        if let Some(mut conn) = harness.engine.connection(id, harness.clock()) {
            conn.release();
        }
    }
    harness.wait(3_600_000_000);
    assert_eq!(harness.engine.usage(), Usage::default());
}

impl Harness {
    fn new(choices: &mut Choices<'_>) -> Self {
        let [ipv6, cookies, pacing, ecn, has_low_limits, late, ..] = choices.bits();
        let [
            nagle,
            reno,
            fast_open,
            keepalive,
            has_user_timeout,
            small,
            bbr,
            ..,
        ] = choices.bits();
        let mut config = Config {
            syn_cookies: if cookies {
                SynCookies::Always
            } else {
                SynCookies::Auto
            },
            ecn: if ecn { EcnMode::Request } else { EcnMode::Off },
            pacing,
            unpaced_bytes: 0,
            ..Config::default()
        };
        if has_low_limits {
            (
                config.max_connections,
                config.max_half_open,
                config.max_time_wait,
            ) = (1, 1, 1);
            (config.buffer_budget, config.max_out_of_order_ranges) = (1 << 14, 2);
        }
        let options = SocketOptions {
            nodelay: !nagle,
            congestion: if bbr {
                Congestion::Bbr
            } else if reno {
                Congestion::NewReno
            } else {
                Congestion::Cubic
            },
            fast_open,
            keepalive: keepalive.then(|| Keepalive {
                idle: Duration::from_secs(1),
                ..Keepalive::default()
            }),
            user_timeout: has_user_timeout.then_some(Duration::from_secs(3)),
            send_buffer: small.then_some(4096),
            receive_buffer: small.then_some(2048),
            ..SocketOptions::default()
        };
        // Late is just before a 32-bit count of milliseconds wraps.
        let now = if late {
            1000 * u64::from(u32::MAX - 300)
        } else {
            0
        };
        let mut engine = Engine::new(config, Secrets::from_seed(0), Instant::from_micros(now));
        let listener = engine.listen(
            None,
            PORT,
            ListenOptions {
                backlog: 1,
                socket: options,
            },
        );
        listener.expect("a new engine has every port free");
        Self {
            engine,
            egress: MemoryEgress::new(PEER_MAC, LinkProperties::default().mtu),
            echo: Echo {
                read_limit: usize::MAX,
            },
            options,
            peers: [1000, 1001].map(|port| FuzzedPeer::new(frames::flow(ipv6, PORT, port))),
            now,
        }
    }

    fn clock(&self) -> Instant {
        Instant::from_micros(self.now)
    }

    fn step(&mut self, choices: &mut Choices<'_>) {
        let byte = choices.byte();
        let (action, batches, peer) = (byte & 0x1f, byte & 0x60 == 0x60, usize::from(byte >> 7));
        let clock = self.clock();
        let peer = &mut self.peers[peer];
        let frame = match action {
            0..=5 => Some(peer.proper_segment(choices)),
            6..=13 => Some(peer.odd_segment(choices)),
            14..=16 => Some(peer.syn(choices)),
            17 => Some(peer.icmp_error(choices)),
            _ => None,
        };
        let flow = peer.flow;
        self.engine
            .receive(frame.as_deref(), clock, &mut self.echo, |_, _| {});
        match action {
            18 => drop(self.engine.connect(flow, &self.options, clock)),
            19..=22 => {
                self.wait(choices.pick(&[10, 1000, 20_000, 50_000, 250_000, 1_100_000, 70_000_000]))
            }
            23 => self.echo.read_limit = choices.pick(&SIZES) as usize,
            24 => {
                let rings = [usize::MAX, usize::MAX, 0, 1, 3];
                self.egress.allowance = choices.pick(&rings);
                self.egress.offloads = !self.egress.offloads;
            }
            25 => {
                let mtu = choices.pick(&[1280, 1500, 9000]);
                self.egress.set_mtu(mtu);
                self.engine.set_link(LinkProperties {
                    mtu,
                    ..LinkProperties::default()
                });
            }
            26.. => {
                let is_theirs = |id: &_| {
                    self.engine
                        .status(*id)
                        .is_some_and(|status| status.flow == flow)
                };
                let id = self.engine.ids(0).find(is_theirs);
                if let Some(mut conn) = id.and_then(|id| self.engine.connection(id, clock)) {
                    user_call(&mut conn, choices);
                }
            }
            _ => {}
        }
        if !batches {
            self.settle();
        }
    }

    fn settle(&mut self) {
        let clock = self.clock();
        assert_eq!(
            self.egress.settle(&mut self.engine, clock, &mut self.echo),
            Ok(())
        );
        for frame in self.egress.frames.drain(..) {
            let Ok(Packet::Tcp(segment)) = parse(&frame, Checksums::Verify) else {
                panic!("a malformed frame was sent");
            };
            self.peers
                .iter_mut()
                .for_each(|peer| peer.observe(&segment));
        }
    }

    fn wait(&mut self, micros: u64) {
        let end = self.now + micros;
        self.settle();
        while self.egress.allowance > 0
            && let Some(deadline) = self
                .engine
                .next_deadline()
                .filter(|at| at.as_micros() <= end)
        {
            self.now = deadline.as_micros();
            self.settle();
        }
        self.now = end;
    }
}

fn user_call(conn: &mut Conn<'_>, choices: &mut Choices<'_>) {
    let bytes = crate::stream::Stream::new(0).slice(0, choices.pick(&SIZES) as usize);
    match choices.byte() % 16 {
        0..=5 => drop(conn.send(bytes)),
        6..=8 => drop(conn.send_shared(&bytes::Bytes::from_static(bytes))),
        9 | 10 => drop(conn.recv(&mut bytes.to_vec())),
        11 | 12 => conn.shutdown(),
        13 => conn.release(),
        14 => conn.abort(),
        _ => conn.set_timer(Some(Instant::from_micros(
            conn.now().as_micros() + 1 + bytes.len() as u64,
        ))),
    }
}
