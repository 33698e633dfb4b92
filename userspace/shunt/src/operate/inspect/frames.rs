//! Carrying frames from the workers to `shunt capture`. When it falls behind, frames are missed.

use std::io::{self, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use crossbeam_queue::ArrayQueue;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use shunt_wire::{Checksums, parse};

use super::socket::reply;
use crate::Direction;
use crate::operate::running::Running;

/// 12 MiB at an MTU of 1500, and 70 MiB of jumbo frames.
const QUEUED_FRAMES: usize = 8192;
/// The queue is polled, so that a worker never has to wake a thread.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
const HEADER_LEN: usize = 13;
const RECEIVED: u8 = 0;
const SENT: u8 = 1;
const MISSED: u8 = 2;

pub struct Frame {
    pub unix_nanos: u64,
    pub direction: Direction,
    pub bytes: Vec<u8>,
}

/// On the socket: a kind, a 64-bit number, a 32-bit length, and that many bytes.
pub enum Captured {
    Frame(Frame),
    /// How many frames have been missed so far.
    Missed(u64),
}

impl Captured {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (kind, number, bytes) = match self {
            Self::Frame(frame) if frame.direction == Direction::Sent => {
                (SENT, frame.unix_nanos, &*frame.bytes)
            }
            Self::Frame(frame) => (RECEIVED, frame.unix_nanos, &*frame.bytes),
            Self::Missed(count) => (MISSED, *count, &[][..]),
        };
        let len = bytes.len() as u32;
        [
            &[kind][..],
            &number.to_le_bytes(),
            &len.to_le_bytes(),
            bytes,
        ]
        .iter()
        .try_for_each(|part| out.write_all(part))
    }

    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; HEADER_LEN];
        input.read_exact(&mut header)?;
        let [kind, number @ .., a, b, c, d] = header;
        let (number, len) = (u64::from_le_bytes(number), u32::from_le_bytes([a, b, c, d]));
        let mut bytes = vec![0; len.min(1 << 17) as usize];
        input.read_exact(&mut bytes)?;
        let direction = match kind {
            MISSED => return Ok(Self::Missed(number)),
            SENT => Direction::Sent,
            _ => Direction::Received,
        };
        Ok(Self::Frame(Frame {
            unix_nanos: number,
            direction,
            bytes,
        }))
    }
}

/// A damaged frame's ports cannot be trusted, so it is kept.
fn concerns(port: u16, frame: &[u8]) -> bool {
    parse(frame, Checksums::AcceptUnfinished).map_or(true, |packet| {
        [packet.flow().local_port, packet.flow().remote_port].contains(&port)
    })
}

pub(super) fn stream(stream: &UnixStream, running: &Running, port: Option<u16>) -> io::Result<()> {
    let shared = Arc::new((ArrayQueue::new(QUEUED_FRAMES), AtomicU64::new(0)));
    let for_workers = Arc::clone(&shared);
    let _tap = running.stack.tap(move |direction, bytes| {
        let (queue, missed) = &*for_workers;
        if port.is_some_and(|port| !concerns(port, bytes)) {
            return;
        }
        let frame = || Frame {
            unix_nanos: SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .as_nanos() as u64,
            direction,
            bytes: bytes.to_vec(),
        };
        if queue.is_full() || queue.push(frame()).is_err() {
            missed.fetch_add(1, Ordering::Relaxed);
        }
    });
    // Once the workers have answered, all of them have the tap.
    reply(stream, running.stack.statistics().map(drop))?;

    let (queue, missed) = &*shared;
    let (mut out, mut reported) = (BufWriter::with_capacity(1 << 16, stream), 0);
    loop {
        let client_left =
            recv(stream.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT) != Err(Errno::EAGAIN);
        let last_round = client_left || running.has_ended();
        let waiting = queue.len();
        for frame in std::iter::from_fn(|| queue.pop()).take(waiting) {
            Captured::Frame(frame).write(&mut out)?;
        }
        if missed.load(Ordering::Relaxed) != reported {
            reported = missed.load(Ordering::Relaxed);
            Captured::Missed(reported).write(&mut out)?;
        }
        out.flush()?;
        if last_round {
            return Ok(());
        }
        if waiting == 0 {
            thread::sleep(POLL_INTERVAL);
        }
    }
}
