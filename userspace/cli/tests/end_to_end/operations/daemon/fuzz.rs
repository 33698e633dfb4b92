//! A process that fills its shared memory and its control socket with garbage, beside a neighbour.
//!
//! `DAEMON_SEEDS=0..10000` runs more seeds. Each seed fixes what the process does, but not when the
//! worker sees it.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, fs};

use fastrand::Rng;
use nix::sys::socket::{MsgFlags, send};
use shunt_ipc::channel::{Command, Interest, Keepalive, LONGEST_PAYLOAD, StreamOptions};
use shunt_ipc::control::{Request, StreamId};

use super::super::total;
use super::peer::Order;
use super::raw_client::{RawClient, ask};
use super::{BLOG, Site};
use crate::support::http::connect;
use crate::support::server::{Outcome, eventually};

const STEPS: usize = 200;
const STREAMS: usize = 4;
const SECRET: &[u8] = b"only the neighbour may see this";
/// The header, the command ring and the event ring, each of which begins at one of these offsets.
const PARTS: [(u64, u64); 3] = [(0, 10 * 128), (64 << 10, 4096), (384 << 10, 4096)];

struct Fuzzer {
    rng: Rng,
    client: RawClient,
    streams: Vec<StreamId>,
    peers: Vec<TcpStream>,
    /// Where connection attempts go.
    target: SocketAddr,
}

impl Fuzzer {
    /// Mostly a value at which a check could be wrong.
    fn word(&mut self) -> u32 {
        match self.rng.u8(..5) {
            0 => self.rng.u32(..8),
            1 => self.rng.u32(..70_000),
            2 => u32::MAX - self.rng.u32(..300),
            3 => (1u32 << self.rng.u32(..32)).wrapping_sub(self.rng.u32(..2)),
            _ => self.rng.u32(..),
        }
    }

    fn stream(&mut self) -> StreamId {
        self.streams[self.rng.usize(..STREAMS)]
    }

    fn options(&mut self) -> StreamOptions {
        let keepalive = Keepalive {
            idle_ms: self.word(),
            interval_ms: self.word(),
            probes: self.word() as u8,
        };
        StreamOptions {
            nodelay: self.rng.bool(),
            keepalive: self.rng.bool().then_some(keepalive),
            user_timeout_ms: self.word(),
            send_buffer: self.word(),
            receive_buffer: self.word(),
            max_segment: self.word() as u16,
            dscp: self.word() as u8,
            hop_limit: self.word() as u8,
        }
    }

    /// A well-formed command. Unless it is wild, it names a stream and keeps to the send limit.
    fn command(&mut self, is_wild: bool) {
        let slot = if is_wild {
            self.word() % 70
        } else {
            self.stream().slot
        };
        let (word, options) = (self.word(), self.options());
        let longest = if is_wild { LONGEST_PAYLOAD as u32 } else { 64 };
        let mut peer = self.target;
        peer.set_port(if self.rng.bool() {
            peer.port()
        } else {
            word as u16
        });
        let interest = [Interest::None, Interest::One, Interest::All][self.rng.usize(..3)];
        let command = match self.rng.u8(..if is_wild { 18 } else { 15 }) {
            0..4 => Command::Send {
                slot,
                len: word % longest,
            },
            4..6 => Command::WantRoom { slot },
            6..9 => Command::Consumed { slot, wanted: word },
            9..11 => Command::SetOptions { slot, options },
            11 => Command::Want {
                listener: word % 3,
                interest,
            },
            12 => Command::Connect {
                token: word,
                peer,
                options,
            },
            13 => Command::Shutdown { slot },
            14 if word % 4 == 0 => Command::Abort { slot },
            14 | 15 => Command::Consumed { slot, wanted: 0 },
            16 => Command::Close { slot, forks: word },
            _ => Command::Accept { slot },
        };
        self.client.send(command);
    }

    fn scribble_in_slot(&mut self) {
        let (index, low, high) = (self.rng.u32(..8), self.word(), self.word());
        let slot = self.client.region.slot(index);
        let long = [&slot.cursor, &slot.progress, &slot.block];
        let short = [
            &slot.waiting,
            &slot.send_limit,
            &slot.wants_room,
            &slot.forks_before,
            &slot.zero_linger,
        ];
        match self.rng.usize(..10) {
            choice @ 0..3 => long[choice].store(u64::from(high) << 32 | u64::from(low), SeqCst),
            choice @ 3..8 => short[choice - 3].store(low, SeqCst),
            // Only how far the stream has been read.
            _ => drop(slot.cursor.fetch_xor(low.into(), SeqCst)),
        }
    }

    fn scribble_in_rings(&mut self) -> Outcome {
        let (start, len) = PARTS[self.rng.usize(..PARTS.len())];
        let step = if start == 0 { 128 } else { 4 };
        let (offset, word) = (start + self.rng.u64(..len / step) * step, self.word());
        self.client
            .memory
            .write_all_at(&word.to_ne_bytes(), offset)?;
        self.client.ring();
        Ok(())
    }

    /// It leaves the replies unread, and the daemon may have hung up.
    fn request(&mut self, is_garbled: bool) {
        let (mut id, word) = (self.stream(), self.word());
        match self.rng.u8(..8) {
            0 => id.session = word,
            1 => id.worker = word as u16,
            2 => id.slot = word,
            3 => id.serial = word,
            _ => {}
        }
        let (listener, address) = (word % 3, SocketAddr::new(self.target.ip(), word as u16));
        let request = match self.rng.u8(..10) {
            0 => Request::Hello { version: word },
            1 => Request::OpenChannel {
                worker: word as u16,
            },
            2 => Request::Listen {
                listener,
                backlog: word,
            },
            3 => Request::TakeListener { listener, address },
            4 => Request::Unlisten { listener },
            5 => Request::Fork {
                inherits: self.rng.bool(),
            },
            6 => Request::Release(id),
            7 | 8 => Request::Relay(id),
            _ => Request::Status(id),
        };
        let control = &self.client.control;
        if is_garbled {
            let mut bytes = serde_json::to_vec(&request).unwrap();
            let at = self.rng.usize(..bytes.len());
            bytes[at] = self.rng.u8(..);
            bytes.resize([bytes.len(), at, 70_000][self.rng.usize(..3)], b'[');
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
            let _ = send(control.as_fd().as_raw_fd(), &bytes, flags);
        } else {
            let descriptors = vec![self.client.memory.as_fd(); [0, 0, 1, 100][self.rng.usize(..4)]];
            let _ = control.send(&request, &descriptors);
        }
    }

    /// The connection may have ended in any way.
    fn act_as_peer(&mut self) {
        let len = self.word() % 70_000;
        let mut peer = &self.peers[self.rng.usize(..STREAMS)];
        let _ = match self.rng.u8(..20) {
            0 => peer.shutdown(Shutdown::Write),
            1..4 => peer.read(&mut [0; 1 << 16]).map(drop),
            _ => peer.write(&vec![7; len as usize]).map(drop),
        };
    }

    /// The daemon hangs up at the first breach, so most seeds leave out some kinds.
    fn step(&mut self, kinds: u64) -> Outcome {
        let has = |bit: u64| kinds & 1 << bit != 0;
        match self.rng.u8(..40) {
            0 if has(0) => self.command(true),
            1 if has(1) => self.scribble_in_rings()?,
            2..5 if has(2) => self.request(false),
            5 if has(2) && has(3) => self.request(true),
            6..16 => self.scribble_in_slot(),
            16..26 => self.act_as_peer(),
            _ => self.command(false),
        }
        Ok(())
    }
}

fn run_seed(site: &Site, seed: u64, mut meanwhile: impl FnMut() -> Outcome) -> Outcome {
    let (mut client, port) = (RawClient::attach(site)?, 10_000 + (seed % 10_000) as u16);
    client.listen(site, port)?;
    let peers = (0..STREAMS).map(|_| connect(&site.0.client, site.address(port)));
    let peers = peers.collect::<Result<Vec<_>, _>>()?;
    (peers.iter()).try_for_each(|peer| peer.set_nonblocking(true))?;
    let streams = (0..STREAMS)
        .map(|_| client.accept())
        .collect::<Outcome<Vec<_>>>()?;
    ask(&client.control, &Request::Status(streams[0]), &[])?;
    let mut fuzzer = Fuzzer {
        rng: Rng::with_seed(seed),
        client,
        streams,
        peers,
        target: (site.0.client.ipv4(), 9000).into(),
    };
    for step in 0..STEPS {
        fuzzer.step(seed)?;
        if step % 10 == 0 {
            meanwhile()?;
        }
    }
    let memory = &fuzzer.client.memory;
    assert!(memory.set_len(0).is_err(), "the memory can shrink");
    let mut bytes = vec![0; memory.metadata()?.len() as usize];
    memory.read_exact_at(&mut bytes, 0)?;
    assert_eq!(memchr::memmem::find(&bytes, SECRET), None);
    Ok(())
}

#[test]
fn garbage_from_one_process_harms_neither_the_daemon_nor_a_neighbour() -> Outcome {
    let site = Site::new(1)?;
    let seeds = env::var("DAEMON_SEEDS").unwrap_or("0..48".to_owned());
    let (first, end) = seeds
        .split_once("..")
        .ok_or("write DAEMON_SEEDS as 0..100")?;
    let limits = "--max-connections-per-process 64 --max-buffer-bytes-per-process 256KiB";
    let mut daemon = site.daemon(limits)?;
    let _blog = site.service(BLOG, "blog")?;
    let mut neighbours = site.connect(BLOG.1, Order::Echo)?;
    let origin = (site.0.client).listen((site.0.client.ipv4(), 9000))?;
    let process = format!("/proc/{}", daemon.process.id());
    let channels = || {
        Outcome::Ok(
            fs::read_to_string(format!("{process}/maps"))?
                .matches("shunt-channel")
                .count(),
        )
    };
    assert_eq!(channels()?, 1);

    for seed in first.parse()?..end.parse()? {
        let outcome = run_seed(&site, seed, || neighbours.echo_bytes(SECRET));
        outcome.map_err(|error| format!("seed {seed}: {error}"))?;
    }
    drop(origin);
    site.assert_serves(BLOG.1, "blog")?;
    eventually("the daemon has let go of all but the neighbour", || {
        Ok(site.processes()?.len() == 1 && channels()? == 1)
    })?;
    assert!(total(&site.0.server, "daemon/protocol_violations")? > 0);
    assert!(daemon.process.is_running() && !daemon.process.output().contains("panic"));
    Ok(())
}
