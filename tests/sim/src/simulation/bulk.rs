//! Endless transfers through one bottleneck, to watch congestion control in virtual time.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use shunt_tcp::{
    Application, CloseReason, Config, Congestion, Conn, ConnId, EcnMode, Engine, Instant,
    ListenOptions, Secrets, SocketOptions, Status,
};

use super::link::{Impairments, Link, Shape};
use crate::egress::MemoryEgress;
use crate::frames::{self, PEER_MAC};

const MTU: u16 = 1500;
const PORT: u16 = 80;
static BLOCK: [u8; 1 << 16] = [1; _];

/// The same in both directions.
#[derive(Clone, Copy, Debug)]
pub struct Bottleneck {
    pub megabits: u64,
    pub round_trip: Duration,
    /// The queue, in round trips at the first rate.
    pub queue: f64,
    pub lost_in_a_thousand: u32,
    /// Whether a queue over a third full marks packets, and the hosts use ECN.
    pub ecn: bool,
    pub seed: u64,
}

/// What happened during one call of [`Transfers::run_for`].
#[derive(Debug)]
pub struct Interval {
    /// Each flow's goodput.
    pub megabits: Vec<f64>,
    /// The mean over the senders' frames.
    pub queueing_delay: Duration,
}

/// Sends while it may, and counts what arrives by the sender's port.
#[derive(Default)]
struct BulkApplication {
    is_sending: bool,
    received: Vec<u64>,
}

impl Application for BulkApplication {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        conn.accept();
        self.writable(conn);
    }

    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        self.received[usize::from(conn.flow().remote_port) - 1] += bytes.len() as u64;
        bytes.len()
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        while self.is_sending && conn.send_shared(&Bytes::from_static(&BLOCK)) == Ok(BLOCK.len()) {}
    }

    fn end_of_stream(&mut self, _: &mut Conn<'_>) {}

    fn timer(&mut self, _: &mut Conn<'_>) {}

    fn closed(&mut self, _: &mut Conn<'_>, _: CloseReason) {}
}

/// A host, the link that leaves it, and the frames on their way to it.
struct Side {
    engine: Engine,
    endpoint: BulkApplication,
    link: Link,
    arriving: VecDeque<(u64, Vec<u8>)>,
}

pub struct Transfers {
    /// The sender, then the receiver.
    sides: [Side; 2],
    flows: Vec<ConnId>,
    egress: MemoryEgress,
    now: u64,
}

impl Transfers {
    /// One flow for each of `algorithms`, all from time zero.
    pub fn start(path: Bottleneck, algorithms: &[Congestion]) -> Self {
        let mut rng = Rng::with_seed(path.seed);
        let round_trip = path.round_trip.as_micros() as u64;
        let shape = Shape {
            delay: round_trip / 2,
            bits_per_second: path.megabits * 1_000_000,
            queue_bytes: (path.queue * (path.megabits * round_trip / 8) as f64) as u64,
            marks_congestion: path.ecn,
        };
        let impairments = Impairments {
            loss: path.lost_in_a_thousand,
            ..Impairments::default()
        };
        let ecn = if path.ecn {
            EcnMode::Request
        } else {
            EcnMode::Off
        };
        let mut sides = [true, false].map(|is_sending| Side {
            engine: Engine::new(
                Config {
                    ecn,
                    ..Config::default()
                },
                Secrets::from_seed(rng.u64(..)),
                Instant::ZERO,
            ),
            endpoint: BulkApplication {
                is_sending,
                received: vec![0; algorithms.len()],
            },
            link: Link::new(shape.clone(), impairments.clone(), rng.fork()),
            arriving: VecDeque::new(),
        });
        let listening = sides[1].engine.listen(None, PORT, ListenOptions::default());
        listening.expect("a new engine has every port free");
        let connect = |(port, &congestion)| {
            let options = SocketOptions {
                congestion,
                ..SocketOptions::default()
            };
            let id =
                sides[0]
                    .engine
                    .connect(frames::flow(false, port, PORT), &options, Instant::ZERO);
            id.expect("each flow has its own port")
        };
        Self {
            flows: (1..).zip(algorithms).map(connect).collect(),
            sides,
            egress: MemoryEgress::new(PEER_MAC, MTU),
            now: 0,
        }
    }

    /// The sender's view of a flow.
    pub fn status(&self, flow: usize) -> Status {
        self.sides[0]
            .engine
            .status(self.flows[flow])
            .expect("no flow is released")
    }

    pub fn set_megabits(&mut self, megabits: u64) {
        self.sides[0].link.shape.bits_per_second = megabits * 1_000_000;
    }

    /// Stops the application from writing more, or lets it go on.
    pub fn set_sending(&mut self, is_sending: bool) {
        let Side {
            engine, endpoint, ..
        } = &mut self.sides[0];
        endpoint.is_sending = is_sending;
        for &id in &self.flows {
            if let Some(mut conn) = engine.connection(id, Instant::from_micros(self.now)) {
                endpoint.writable(&mut conn);
            }
        }
    }

    pub fn run_for(&mut self, time: Duration) -> Interval {
        let end = self.now + time.as_micros() as u64;
        let (mut frames, mut waited) = (0, 0);
        while let Some((now, side)) = self.next_turn().filter(|(at, _)| *at < end) {
            self.now = self.now.max(now);
            for frame in self.turn(side) {
                if side == 0 {
                    frames += 1;
                    waited += self.sides[0].link.queueing_delay(self.now);
                }
                let [arrival, _] = self.sides[side].link.carry(frame, self.now);
                self.sides[1 - side].arriving.extend(arrival);
            }
        }
        self.now = end;
        let received = self.sides[1]
            .endpoint
            .received
            .iter_mut()
            .map(std::mem::take);
        Interval {
            megabits: received
                .map(|bytes| 8.0 * bytes as f64 / time.as_micros() as f64)
                .collect(),
            queueing_delay: Duration::from_micros(waited / frames.max(1)),
        }
    }

    fn next_turn(&self) -> Option<(u64, usize)> {
        let times = self.sides.iter().enumerate().flat_map(|(index, side)| {
            let deadline = side.engine.next_deadline().map(Instant::as_micros);
            let arrival = side.arriving.front().map(|(at, _)| *at);
            deadline
                .into_iter()
                .chain(arrival)
                .map(move |at| (at, index))
        });
        times.min()
    }

    fn turn(&mut self, side: usize) -> Vec<Vec<u8>> {
        let Side {
            engine,
            endpoint,
            arriving,
            ..
        } = &mut self.sides[side];
        let now = Instant::from_micros(self.now);
        while let Some((_, frame)) = arriving.pop_front_if(|(at, _)| *at <= self.now) {
            engine.receive([&frame[..]], now, endpoint, |_, _| {});
        }
        engine.poll(now, endpoint, &mut self.egress);
        std::mem::take(&mut self.egress.frames)
    }
}
