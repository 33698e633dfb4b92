//! Each frame that forwarding loses is counted.

use std::io::Read;
use std::sync::Arc;

use socket2::Socket;

use super::super::frame_channel::{Kind, record_header};
use super::super::{OldEndpoint, RecentSyns, ToNewProcess, ToOldProcesses, socket_pair};
use super::counting::Counting;
use crate::shared::handoff::Origin;
use crate::worker::{ForwardCounters, Forwarder};

const FRAME: [u8; 1000] = [1; _];
/// More than a frame channel holds.
const FRAMES: u64 = 20_000;

/// Forwards [`FRAMES`] frames while nobody reads `far_end`. Returns how many then arrive there.
fn overflow(mut forwarder: impl Forwarder, mut far_end: Socket) -> (u64, ForwardCounters) {
    let (mut worker, mut buffer, mut bytes) = (Counting::default(), vec![0; 1 << 20], 0);
    for _ in 0..FRAMES {
        assert!(forwarder.divert(&FRAME, Origin::FromQueue, &mut worker));
    }
    while let Ok(len) = far_end.read(&mut buffer) {
        bytes += len;
        forwarder.flush(shunt_xsk::Flush::Idle);
    }
    let record = record_header(Kind::Ask, 0, 0).len() + FRAME.len();
    ((bytes / record) as u64, worker.counters)
}

#[test]
fn what_an_old_process_has_no_room_for_is_counted() {
    let (near, far) = socket_pair().unwrap();
    let endpoints = [OldEndpoint::new(0, vec![Arc::new(near)])];
    let forwarder = ToOldProcesses::new(1, (0, 1), &endpoints, Arc::new(RecentSyns::new()));
    let (arrived, counters) = overflow(forwarder, far);
    assert!((1..FRAMES).contains(&arrived));
    assert_eq!(
        (counters.passed, counters.dropped),
        (arrived, FRAMES - arrived)
    );
}

#[test]
fn what_the_new_process_has_no_room_for_is_counted() {
    let (near, far) = socket_pair().unwrap();
    let (arrived, counters) = overflow(ToNewProcess::new(near, 0), far);
    assert!((1..FRAMES).contains(&arrived));
    assert_eq!(counters.dropped, FRAMES - arrived);
}
