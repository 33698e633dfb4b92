//! The steps of a packet's path, each by itself.

use std::cell::LazyCell;
use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};
use shunt_tcp::{State, cookie};
use shunt_wire::checksum::{self, Implementation};
use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, Hop, Seq, Timestamps, parse, write_segment,
};

use crate::client::{Client, flow, linux_syn_options, shuffled};
use crate::server::{CLIENT_MAC, MAX_FRAME, REQUEST, SERVER_MAC, Shunt};

/// The baseline: an add and an add-with-carry for each eight bytes. No vector unit has the carry,
/// so the compiler may unroll this loop but cannot vectorise it.
#[inline(never)]
pub fn scalar_checksum(bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks::<8>();
    let mut sum = 0u128;
    for word in words {
        sum += u128::from(u64::from_ne_bytes(*word));
    }
    let (pairs, odd) = tail.as_chunks::<2>();
    for pair in pairs {
        sum += u128::from(u16::from_ne_bytes(*pair));
    }
    if let [byte] = odd {
        sum += u128::from(u16::from_ne_bytes([*byte, 0]));
    }
    let (low, carry) = (sum as u64).overflowing_add((sum >> 64) as u64);
    checksum::fold(low + u64::from(carry))
}

/// Random bytes, on which the baseline and the product agree.
pub fn payload(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    assert_eq!(
        scalar_checksum(&bytes),
        checksum::fold(checksum::sum(&bytes))
    );
    bytes
}

pub fn checksums(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("checksum");
    for len in [20, 64, 256, 1460, 8960] {
        let (bytes, mut copy) = (payload(len), vec![0; len]);
        group.throughput(Throughput::Bytes(len as u64));
        group.bench_function(BenchmarkId::new("scalar", len), |bencher| {
            bencher.iter(|| scalar_checksum(black_box(&bytes)));
        });
        for implementation in Implementation::available() {
            group.bench_function(BenchmarkId::new(implementation.name(), len), |bencher| {
                bencher.iter(|| checksum::fold(implementation.sum(black_box(&bytes))));
            });
        }
        group.bench_function(BenchmarkId::new("while_copying", len), |bencher| {
            bencher.iter(|| checksum::copy_and_sum(black_box(&mut copy), black_box(&bytes)));
        });
    }
}

pub fn parsing(criterion: &mut Criterion) {
    let address = |text: &str| text.parse().expect("an address");
    let ipv6 = FlowKey::new(address("[fd00::2]:10000"), address("[fd00::1]:80"));
    let header = Header {
        flags: Flags::ACK,
        timestamps: Some(Timestamps { value: 1, echo: 1 }),
        ..Header::default()
    };
    let mut group = criterion.benchmark_group("parse");
    for (family, flow) in [("ipv4", flow(0)), ("ipv6", ipv6)] {
        for (kind, payload) in [("request", REQUEST), ("full", &payload(1428))] {
            let envelope = Envelope::new(CLIENT_MAC, Hop::untagged(SERVER_MAC), &flow);
            let mut frame = [0; MAX_FRAME];
            let len = write_segment(&mut frame, &envelope, &header, &[], payload);
            group.bench_function(BenchmarkId::new(family, kind), |bencher| {
                bencher.iter(|| parse(black_box(&frame[..len]), Checksums::Verify).expect("valid"));
            });
        }
    }
}

pub fn flow_lookup(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("lookup");
    for connections in [1_000, 1_000_000] {
        let client = LazyCell::new(|| Client::<Shunt>::connected(connections, None));
        let order = LazyCell::new(|| shuffled(connections));
        for (name, offset, state) in [
            ("hit", 0, State::Established),
            ("miss", connections, State::Listen),
        ] {
            let mut position = 0;
            group.bench_function(BenchmarkId::new(name, connections), |bencher| {
                let engine = &client.server.0;
                bencher.iter(|| {
                    position = if position == 0 { connections } else { position } - 1;
                    let flow = flow(order[position] as usize + offset).reversed();
                    assert!(engine.state(&flow) == state);
                });
            });
        }
    }
}

/// Checking a cookie is making it again, so one figure stands for both.
pub fn cookies(criterion: &mut Criterion) {
    let (key, flow, offer) = (cookie::epoch_key(&[7; 16], 1), flow(0), linux_syn_options());
    criterion.bench_function("cookie/make", |bencher| {
        bencher.iter(|| cookie::make(black_box(key), 1, black_box(&flow), Seq(1), &offer));
    });
}
