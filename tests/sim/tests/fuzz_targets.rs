//! The fuzz targets on seeded input.

use fastrand::Rng;
use shunt_sim::simulation::{self, Counts};
use shunt_sim::{Capture, fuzz};

const REQUEST_PIECES: &[&str] = &[
    "GET /plaintext HTTP/1.1\r\nHost: a\r\n\r\n",
    "POST /echo HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3;x\r\nabc\r\n0\r\nA: b\r\n\r\n",
    "PUT /echo HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\nabcd",
    "GET /bytes/3000 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
    "HEAD http://a/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "\r\n",
];

/// Runs `target` on `count` inputs, and names the seed of one that makes it panic.
fn check(target: fn(&[u8]), count: u64, input: impl Fn(&mut Rng) -> Vec<u8>) {
    for seed in 0..count {
        let input = input(&mut Rng::with_seed(seed));
        let outcome = std::panic::catch_unwind(|| target(&input));
        assert!(outcome.is_ok(), "seed {seed}: {input:02x?}");
    }
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

/// Changes, adds or removes a few of the first `reach` bytes.
fn mutate(rng: &mut Rng, mut bytes: Vec<u8>, reach: usize) -> Vec<u8> {
    for _ in 0..rng.u8(..4) {
        let at = rng.usize(..bytes.len().min(reach));
        match rng.u8(..8) {
            0 => bytes.insert(at, rng.u8(..)),
            1 => bytes.truncate(at + 1),
            2..=4 => bytes[at] = rng.u8(..),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

#[test]
fn the_frame_parser_takes_damaged_frames() {
    let mut capture = Capture::default();
    for seed in 0..40 {
        simulation::run(seed, &mut Counts::new(), Some(&mut capture)).unwrap();
    }
    let frames: Vec<_> = capture.frames().filter(|frame| frame.len() < 200).collect();
    check(fuzz::frame, 50_000, |rng| {
        let frame = frames[rng.usize(..frames.len())].to_vec();
        mutate(rng, frame, 100)
    });
}

#[test]
fn the_responder_takes_damaged_requests() {
    check(fuzz::http, 5000, |rng| {
        let mut input = noise(rng, 4);
        for _ in 0..rng.u8(1..6) {
            input.extend(REQUEST_PIECES[rng.usize(..REQUEST_PIECES.len())].bytes());
        }
        mutate(rng, input, usize::MAX)
    });
}

#[test]
fn the_file_server_takes_damaged_targets_and_conditions() {
    const SEGMENTS: &[&str] = &[
        "a", "dir", "..", ".", "", "%2e%2E", "%2f", ".secret", "b%20c", "?",
    ];
    const FIELDS: &[&str] = &[
        "Range: bytes=5-2000",
        "Range: bytes=-7, 99999999999999999999-",
        "If-Range: \"0-bb8\"",
        "If-None-Match: W/\"0-bb8\", \"b\"",
        "If-Match: *",
        "If-Modified-Since: Thu, 01 Jan 1970 00:00:00 GMT",
        "If-Unmodified-Since: Thu Jan  1 00:00:00 1970",
    ];
    check(fuzz::files, 5000, |rng| {
        let mut input = noise(rng, 2);
        for _ in 0..rng.u8(1..4) {
            input.extend(format!("/{}", SEGMENTS[rng.usize(..SEGMENTS.len())]).bytes());
        }
        for _ in 0..rng.u8(..3) {
            input.extend(format!("\n{}", FIELDS[rng.usize(..FIELDS.len())]).bytes());
        }
        mutate(rng, input, usize::MAX)
    });
}

#[test]
fn the_engine_takes_any_steps() {
    check(fuzz::engine, 5000, |rng| noise(rng, 1000));
}
