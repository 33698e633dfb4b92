//! Answers the request on standard input many times, for counting instructions.
//!
//! Under `valgrind --tool=callgrind`, the program's total over [`ROUNDS`] is the responder's cost
//! for that input, without TCP.

use std::hint::black_box;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use bytes::Bytes;
use shunt_http::{Job, Limits, Responder, Session, Transport};

const ROUNDS: u64 = 1_000_000;

struct Discard;

impl Transport for Discard {
    fn room(&self) -> usize {
        black_box(1 << 16)
    }

    fn write(&mut self, bytes: &[u8]) {
        black_box(bytes);
    }

    fn write_shared(&mut self, bytes: &Bytes) {
        black_box(bytes);
    }
    fn now(&self) -> Instant {
        Instant::now()
    }
    fn start_job(&mut self, _: Job) {}
    fn wait_for_job(&mut self, _: Job) -> bool {
        false
    }

    fn queued(&self) -> usize {
        0
    }

    fn want_writable(&mut self) {}
    fn set_timeout(&mut self, _: Duration) {}
    fn shutdown(&mut self) {}
    fn close(&mut self) {}
    fn close_now(&mut self) {}
    fn abort(&mut self) {}
}

#[inline(never)]
fn answer(responder: &mut Responder, input: &[u8]) -> usize {
    responder.data(black_box(&mut Session::default()), &mut Discard, input)
}

fn main() -> io::Result<()> {
    let mut input = Vec::new();
    io::stdin().read_to_end(&mut input)?;
    let mut responder = Responder::new(Limits::default());
    for _ in 0..ROUNDS {
        assert_eq!(answer(&mut responder, black_box(&input)), input.len());
    }
    println!("{:?}", responder.counters());
    Ok(())
}
