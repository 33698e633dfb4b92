//! What the worst patterns of segments cost, at a usual size and at ten times that. Each frame
//! gets a turn of its own, so nothing is saved by batching.

use std::net::Ipv4Addr;
use std::time::{self, Duration};

use shunt_tcp::{
    Application, CloseReason, Config, Conn, Counter, Discard, Engine, Instant, ListenOptions,
    Secrets,
};
use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, Hop, OptionList, Packet, Seq, SeqRange,
    SynOptions, parse, write_segment,
};

use crate::server::{CLIENT_MAC, FIRST_PORT, Frames, PORT, SERVER_IP, SERVER_MAC};

/// Returns nanoseconds for each packet.
pub type Pattern = fn(u32) -> f64;

/// Each pattern's name and usual size.
pub const PATTERNS: [(&str, u32, Pattern); 5] = [
    ("reversed_bytes", 512, reversed_bytes),
    ("scattered_sacks", 1_000, scattered_sacks),
    ("tiny_mss", 1_000, tiny_mss),
    ("unsent_acks", 1_000, unsent_acks),
    ("stray_acks", 10_000, stray_acks),
];

/// In each measurement.
const PACKETS: u32 = 20_000;
const ROUND_TRIP_MICROS: u64 = 10_000;
const CLIENT_ISN: Seq = Seq(0);
static ZEROS: [u8; 1 << 16] = [0; _];

/// Takes every byte, and if it is a source, writes for ever.
#[derive(Default)]
struct App {
    is_source: bool,
    received: usize,
}

impl Application for App {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        conn.accept();
        self.writable(conn);
    }

    fn data(&mut self, _: &mut Conn<'_>, bytes: &[u8]) -> usize {
        self.received += bytes.len();
        bytes.len()
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        while self.is_source && conn.send(&ZEROS) == Ok(ZEROS.len()) {}
    }

    fn end_of_stream(&mut self, _: &mut Conn<'_>) {}

    fn timer(&mut self, _: &mut Conn<'_>) {}

    fn closed(&mut self, _: &mut Conn<'_>, reason: CloseReason) {
        panic!("the pattern ended its connection: {reason:?}");
    }
}

struct Target {
    engine: Engine,
    app: App,
    output: Frames,
    micros: u64,
}

fn frame(client: u32, header: Header, options: &OptionList, payload: &[u8]) -> Vec<u8> {
    let address = Ipv4Addr::from_bits(0x0a01_0000 + client);
    let flow = FlowKey::new((address, FIRST_PORT).into(), (SERVER_IP, PORT).into());
    let envelope = Envelope::new(CLIENT_MAC, Hop::untagged(SERVER_MAC), &flow);
    let mut frame = vec![0; 128];
    let len = write_segment(&mut frame, &envelope, &header, options.as_bytes(), payload);
    frame.truncate(len);
    frame
}

fn acking(ack: Seq) -> Header {
    Header {
        seq: CLIENT_ISN + 1,
        ack,
        flags: Flags::ACK,
        window: u16::MAX,
        ..Header::default()
    }
}

fn bare(client: u32, header: Header) -> Vec<u8> {
    frame(client, header, &OptionList::default(), &[])
}

impl Target {
    fn new(max_out_of_order_ranges: u32) -> Self {
        let config = Config {
            max_out_of_order_ranges,
            // These would spare the engine most of the work that is to be measured.
            pacing: false,
            max_resets_per_second: u32::MAX,
            ..Config::default()
        };
        let mut engine = Engine::new(config, Secrets::from_seed(1), Instant::ZERO);
        let listener = engine.listen(None, PORT, ListenOptions::default());
        listener.expect("a new engine has no listener");
        Self {
            engine,
            app: App::default(),
            output: Frames::default(),
            micros: 0,
        }
    }

    fn turn(&mut self, frame: &[u8]) {
        self.micros += 1;
        self.output.clear();
        let now = Instant::from_micros(self.micros);
        self.engine.receive([frame], now, &mut self.app, |_, _| {});
        self.engine.poll(now, &mut self.app, &mut self.output);
    }

    /// Sends all that is due, and returns where the last segment ends.
    fn last_sent(&mut self) -> Seq {
        let now = Instant::from_micros(self.micros);
        while self.engine.next_deadline().is_some_and(|at| at <= now) {
            self.engine.poll(now, &mut self.app, &mut self.output);
        }
        let last = self.output.iter().last().expect("an answer");
        match parse(last, Checksums::Verify) {
            Ok(Packet::Tcp(sent)) => {
                sent.header.seq + sent.payload.len() as u32 + u32::from(sent.has(Flags::SYN))
            }
            _ => panic!("the engine sent something other than a segment"),
        }
    }

    /// Returns the number of the server's first byte.
    fn open(&mut self, client: u32, mss: u16) -> Seq {
        let offer = SynOptions {
            mss: Some(mss),
            window_scale: Some(10),
            sack_permitted: true,
            fast_open: None,
        };
        let syn = Header {
            seq: CLIENT_ISN,
            flags: Flags::SYN,
            ..acking(Seq(0))
        };
        self.turn(&frame(client, syn, &OptionList::for_syn(&offer, None), &[]));
        let first = self.last_sent();
        if self.app.is_source {
            self.micros += ROUND_TRIP_MICROS;
        }
        self.turn(&bare(client, acking(first)));
        first
    }

    /// A sender whose peer's window holds `bytes`, all in flight; those bytes; and that window.
    fn sending(mss: u16, bytes: u32) -> (Self, SeqRange, u16) {
        let mut target = Self::new(Config::default().max_out_of_order_ranges);
        target.app.is_source = true;
        let first = target.open(0, mss);
        let mut flight = SeqRange::new(first, target.last_sent());
        let window = (bytes >> 10) as u16;
        for _ in 0..10_000 {
            if flight.len() >= bytes / 10 * 9 {
                return (target, flight, window);
            }
            target.micros += ROUND_TRIP_MICROS;
            let header = acking(flight.end);
            target.turn(&bare(0, Header { window, ..header }));
            flight = SeqRange::new(flight.end, target.last_sent());
        }
        panic!("the flight stays at {} of {bytes} bytes", flight.len());
    }

    /// To the engine, the frames come over about one round trip.
    fn time(&mut self, frames: &[Vec<u8>]) -> Duration {
        let start = time::Instant::now();
        for frame in frames {
            self.micros += ROUND_TRIP_MICROS / frames.len() as u64;
            self.turn(frame);
        }
        start.elapsed()
    }
}

/// Repeats `run`, which returns its time and its packets, until there have been enough.
fn per_packet(mut run: impl FnMut() -> (Duration, usize)) -> f64 {
    let (mut time, mut packets) = (Duration::ZERO, 0);
    while packets < PACKETS as usize {
        let more = run();
        (time, packets) = (time + more.0, packets + more.1);
    }
    time.as_nanos() as f64 / packets as f64
}

/// Every other byte from last to first, and then the rest. The limit on ranges is set to hold all.
fn reversed_bytes(ranges: u32) -> f64 {
    per_packet(|| {
        let mut target = Target::new(ranges);
        let header = acking(target.open(0, 1460));
        let offsets = [1, 0].map(|parity| (0..ranges).rev().map(move |pair| 2 * pair + parity));
        let segment = |offset| {
            let seq = header.seq + offset;
            frame(0, Header { seq, ..header }, &OptionList::default(), b"x")
        };
        let frames: Vec<_> = offsets.into_iter().flatten().map(segment).collect();
        let time = target.time(&frames);
        assert_eq!(target.app.received, frames.len());
        (time, frames.len())
    })
}

/// One ACK for each segment in flight, with four one-byte blocks at random places.
fn scattered_sacks(segments: u32) -> f64 {
    let mut random = fastrand::Rng::with_seed(1);
    per_packet(|| {
        let (mut target, burst, window) = Target::sending(536, segments * 536);
        let ack_to = |ack| Header {
            window,
            ..acking(ack)
        };
        // Acknowledging the burst bit by bit gives each part of the next flight a time of its own.
        let steps = (0..burst.len()).step_by(2 * 536).rev();
        let acks: Vec<_> = steps
            .map(|left| bare(0, ack_to(burst.end - left)))
            .collect();
        target.micros += ROUND_TRIP_MICROS;
        target.time(&acks);
        let flight = SeqRange::new(burst.end, target.last_sent());
        let header = ack_to(flight.start);
        let ack = |_| {
            let starts = [(); 4].map(|()| flight.start + random.u32(1..flight.len()));
            let blocks = starts.map(|start| SeqRange::new(start, start + 1));
            frame(0, header, &OptionList::for_sack(&blocks), &[])
        };
        let frames: Vec<_> = (0..segments).map(ack).collect();
        let time = target.time(&frames);
        assert!(target.engine.counters().get(Counter::FastRecoveries) > 0);
        (time, frames.len())
    })
}

/// The peer offers an MSS of 1, and acknowledges the resulting segments one by one.
fn tiny_mss(segments: u32) -> f64 {
    const MSS_FLOOR: u32 = 88;
    per_packet(|| {
        let (mut target, flight, window) = Target::sending(1, segments * MSS_FLOOR);
        target.micros += ROUND_TRIP_MICROS;
        let ack = |count| {
            let header = acking(flight.start + count * MSS_FLOOR);
            bare(0, Header { window, ..header })
        };
        let frames: Vec<_> = (1..flight.len() / MSS_FLOOR).map(ack).collect();
        let sent = |target: &Target| target.engine.counters().get(Counter::SegmentsOut) as usize;
        let (before, time) = (sent(&target), target.time(&frames));
        assert!(sent(&target) - before > frames.len() / 2);
        (time, frames.len())
    })
}

fn unsent_acks(segments: u32) -> f64 {
    per_packet(|| {
        let (mut target, flight, _) = Target::sending(536, segments * 536);
        let ack = |count| bare(0, acking(flight.end + count));
        let frames: Vec<_> = (1..=PACKETS).map(ack).collect();
        let time = target.time(&frames);
        let refused = target.engine.counters().dropped(Discard::BadAck);
        assert_eq!(refused, u64::from(PACKETS));
        (time, frames.len())
    })
}

/// ACKs of no connection, beside open ones. Each is tried as a cookie, and answered with a reset.
fn stray_acks(connections: u32) -> f64 {
    per_packet(|| {
        let mut target = Target::new(Config::default().max_out_of_order_ranges);
        for client in 0..connections {
            target.open(client, 1460);
        }
        let ack = |count: u32| bare(connections + count, acking(Seq(count.reverse_bits())));
        let frames: Vec<_> = (0..PACKETS).map(ack).collect();
        let time = target.time(&frames);
        let resets = target.engine.counters().get(Counter::ResetsOut);
        assert_eq!(resets, u64::from(PACKETS));
        (time, frames.len())
    })
}
