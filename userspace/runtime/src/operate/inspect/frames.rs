//! Carrying frames from the workers to `shunt capture`. When it falls behind, frames are missed.

use std::io::{self, BufWriter, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use crossbeam_queue::ArrayQueue;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};
use shunt_ipc::inspect::socket::reply;
use shunt_ipc::inspect::{Captured, Frame};
use shunt_wire::{Checksums, parse};

use crate::operate::running::Running;

/// 12 MiB at an MTU of 1500, and 70 MiB of jumbo frames.
const QUEUED_FRAMES: usize = 8192;
/// The queue is polled, so that a worker never has to wake a thread.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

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
