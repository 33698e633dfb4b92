//! A scripted client. It writes a run of frames, times the server on them, and then checks every
//! frame that came back, so its own work is outside the timed part.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, Hop, OptionList, Packet, Segment, Seq, SynOptions,
    Timestamps, parse, write_segment,
};

use crate::server::{
    CLIENT_IP, CLIENT_MAC, FIRST_PORT, Frames, LAST_REQUEST, PORT, REPLY, REQUEST, SERVER_IP,
    SERVER_MAC, Server,
};

/// The most frames in a turn, as in a worker.
const BATCH: usize = 64;
/// Requests between readings of the clock.
const RUN: usize = 256;
const PORTS_PER_ADDRESS: usize = 1 << 15;

#[derive(Clone, Copy, Default)]
struct Peer {
    send_next: Seq,
    /// Runs ahead of `received` by the replies that the frames already written will draw.
    will_acknowledge: Seq,
    received: Seq,
    server_clock: u32,
}

pub struct Client<S> {
    pub server: S,
    peers: Vec<Peer>,
    /// The order of service: random, and then kept, as in a queue that each reply rejoins.
    order: Vec<u32>,
    position: usize,
    input: Frames,
    output: Frames,
    now: Duration,
    /// Virtual time for each frame: what a frame really took in the last run.
    pace: Duration,
    pace_is_fixed: bool,
    replies: u64,
    /// Frames from the server that brought nothing new.
    pub needless_frames: u64,
}

/// The flow of a connection, as the client sees it.
pub fn flow(index: usize) -> FlowKey {
    let ip = Ipv4Addr::from_bits(CLIENT_IP.to_bits() + (index / PORTS_PER_ADDRESS) as u32);
    let port = FIRST_PORT + (index % PORTS_PER_ADDRESS) as u16;
    FlowKey::new(SocketAddr::from((ip, port)), (SERVER_IP, PORT).into())
}

fn index_of(flow: &FlowKey) -> usize {
    let address = u32::from_be_bytes(*flow.local.0.last_chunk().expect("16 bytes"));
    (address - CLIENT_IP.to_bits()) as usize * PORTS_PER_ADDRESS
        + usize::from(flow.local_port - FIRST_PORT)
}

pub fn shuffled(len: usize) -> Vec<u32> {
    let mut order: Vec<u32> = (0..len as u32).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    order
}

pub fn linux_syn_options() -> SynOptions {
    SynOptions {
        mss: Some(1460),
        window_scale: Some(7),
        sack_permitted: true,
        fast_open: None,
    }
}

impl<S: Server> Client<S> {
    /// A client that has not connected yet. Virtual time follows real time unless `pace` is given.
    pub fn new(connections: usize, pace: Option<Duration>) -> Self {
        Self {
            server: S::new(connections),
            peers: vec![Peer::default(); connections],
            order: (0..connections as u32).collect(),
            position: 0,
            input: Frames::default(),
            output: Frames::default(),
            now: Duration::ZERO,
            pace: pace.unwrap_or_default(),
            pace_is_fixed: pace.is_some(),
            replies: 0,
            needless_frames: 0,
        }
    }

    /// Connections in their steady state. Virtual time follows real time unless `pace` is given.
    pub fn connected(connections: usize, pace: Option<Duration>) -> Self {
        let mut client = Self::new(connections, Some(Duration::ZERO));
        for first in (0..connections).step_by(BATCH) {
            let batch = first..connections.min(first + BATCH);
            client.step(batch.clone(), Flags::SYN);
            client.step(batch, Flags::ACK);
        }
        // Pools are laid out in one order and then used in another.
        client.requests(connections as u64);
        client.order = shuffled(connections);
        client.pace = pace.unwrap_or_default();
        client.pace_is_fixed = pace.is_some();
        client.requests(3 * connections as u64 + 1000);
        client.needless_frames = 0;
        client
    }

    /// The server's time for `count` requests.
    pub fn requests(&mut self, count: u64) -> Duration {
        let goal = self.replies + count;
        let mut spent = Duration::ZERO;
        for done in (0..count).step_by(RUN) {
            for _ in 0..(count - done).min(RUN as u64) {
                self.write_request(self.order[self.position] as usize);
                self.position = (self.position + 1) % self.order.len();
            }
            spent += self.exchange();
        }
        assert_eq!(self.replies, goal, "each request gets one reply");
        spent
    }

    /// The server's time for `count` connections, each opened, used once and closed by the client.
    pub fn whole_connections(&mut self, count: u64) -> Duration {
        let goal = self.replies + count;
        let mut spent = Duration::ZERO;
        for done in (0..count).step_by(self.peers.len()) {
            let batch = 0..self.peers.len().min((count - done) as usize);
            spent += self.step(batch.clone(), Flags::SYN);
            spent += self.step(batch.clone(), Flags::ACK);
            batch.clone().for_each(|index| self.write_request(index));
            spent += self.exchange();
            spent += self.step(batch.clone(), Flags::FIN | Flags::ACK);
            spent += self.step(batch, Flags::ACK);
        }
        assert_eq!(self.replies, goal, "each connection gets one reply");
        assert_eq!(self.server.open_connections(), 0);
        spent
    }

    /// Uses each connection for one request, after which the server closes it and holds TIME-WAIT.
    pub fn use_each_once(&mut self, at_once: usize) {
        for first in (0..self.peers.len()).step_by(at_once) {
            let batch = first..self.peers.len().min(first + at_once);
            self.step(batch.clone(), Flags::SYN);
            for index in batch.clone() {
                self.write(index, Flags::ACK, &[]);
                self.write(index, Flags::ACK | Flags::PSH, LAST_REQUEST);
                self.peers[index].will_acknowledge += REPLY.len() as u32 + 1;
            }
            self.exchange();
            self.step(batch, Flags::FIN | Flags::ACK);
        }
        assert_eq!(
            self.replies,
            self.peers.len() as u64,
            "each connection gets one reply"
        );
        assert_eq!(self.server.open_connections(), 0);
    }

    fn step(&mut self, batch: std::ops::Range<usize>, flags: Flags) -> Duration {
        batch.for_each(|index| self.write(index, flags, &[]));
        self.exchange()
    }

    fn write_request(&mut self, index: usize) {
        self.write(index, Flags::ACK | Flags::PSH, REQUEST);
        self.peers[index].will_acknowledge += REPLY.len() as u32;
    }

    fn write(&mut self, index: usize, flags: Flags, payload: &[u8]) {
        let peer = &mut self.peers[index];
        let is_syn = flags.has(Flags::SYN);
        let timestamps = Some(Timestamps {
            value: self.now.as_millis() as u32 + 1,
            echo: if is_syn { 0 } else { peer.server_clock },
        });
        let (options, timestamps) = if is_syn {
            (OptionList::for_syn(&linux_syn_options(), timestamps), None)
        } else {
            (OptionList::default(), timestamps)
        };
        let header = Header {
            seq: peer.send_next,
            ack: peer.will_acknowledge,
            flags,
            window: u16::MAX,
            urgent: 0,
            timestamps,
        };
        peer.send_next += payload.len() as u32 + u32::from(flags.has_any(Flags::SYN | Flags::FIN));
        let flow = flow(index);
        let envelope = Envelope::new(CLIENT_MAC, Hop::untagged(SERVER_MAC), &flow);
        let room = self.input.room();
        let len = write_segment(room, &envelope, &header, options.as_bytes(), payload);
        self.input.commit(len);
    }

    fn exchange(&mut self) -> Duration {
        let frames: Vec<&[u8]> = self.input.iter().collect();
        let turns = frames.chunks(self.peers.len().min(BATCH));
        let per_turn = self.pace * frames.len() as u32 / turns.len() as u32;
        let nanos = [self.now, per_turn].map(|time| time.as_nanos() as u64);
        self.now += per_turn * turns.len() as u32;

        let start = Instant::now();
        timed_turns(&mut self.server, turns, nanos, &mut self.output);
        let spent = start.elapsed();

        if !self.pace_is_fixed {
            // The cap keeps a moment off the CPU from looking like a network outage.
            self.pace = (spent / frames.len() as u32).min(Duration::from_micros(5));
        }
        self.input.clear();
        let mut output = std::mem::take(&mut self.output);
        for frame in output.iter() {
            match parse(frame, Checksums::Verify) {
                Ok(Packet::Tcp(segment)) => self.check(&segment),
                other => panic!("the server sent {other:?}"),
            }
        }
        output.clear();
        self.output = output;
        spent
    }

    fn check(&mut self, segment: &Segment<'_>) {
        assert!(!segment.has(Flags::RST), "the server sent {segment:?}");
        let peer = &mut self.peers[index_of(&segment.flow)];

        if segment.has(Flags::SYN) {
            peer.received = segment.header.seq;
        }
        if segment.header.seq != peer.received || segment.sequence_len() == 0 {
            self.needless_frames += 1;
            return;
        }
        // The next request stands in the queue from now on, so it echoes this segment and not a copy.
        let timestamps = segment.header.timestamps;
        peer.server_clock = timestamps.expect("both stacks use timestamps").value;
        peer.received += segment.sequence_len();
        if segment.payload.is_empty() {
            peer.will_acknowledge = peer.received;
        } else {
            assert_eq!(segment.payload, REPLY);
            self.replies += 1;
        }
    }
}

/// All that is timed. callgrind finds it by name.
#[inline(never)]
fn timed_turns<S: Server>(
    server: &mut S,
    turns: std::slice::Chunks<'_, &[u8]>,
    [mut now_nanos, nanos_per_turn]: [u64; 2],
    output: &mut Frames,
) {
    for frames in turns {
        now_nanos += nanos_per_turn;
        server.turn(frames, now_nanos / 1000, output);
    }
}
