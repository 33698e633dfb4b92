//! An application can make the new process's turns far longer than those of an old one.

use std::sync::Arc;

use shunt_xsk::Flush;

use super::super::probe::ROUNDS_TO_STALL;
use super::super::{OldEndpoint, RecentSyns, ToNewProcess, ToOldProcesses, socket_pair};
use super::counting::Counting;
use crate::worker::Forwarder;

fn connect() -> (ToOldProcesses, Arc<OldEndpoint>, ToNewProcess) {
    let (near, far) = socket_pair().unwrap();
    let endpoints = [OldEndpoint::new(0, vec![Arc::new(near)])];
    let mut new = ToOldProcesses::new(1, (0, 1), &endpoints, Arc::new(RecentSyns::new()));
    new.has_queues = true;
    let [endpoint] = endpoints;
    (new, endpoint, ToNewProcess::new(far, 0))
}

/// How many of the frames that the old process sends in `turns` turns leave in one of the new one's.
fn sent_in_one_turn(turns: usize, frames: usize, len: usize) -> usize {
    let (mut new, _, mut old) = connect();
    for _ in 0..turns {
        for _ in 0..frames {
            old.room().unwrap()[..len].fill(1);
            old.commit(len);
        }
        assert_eq!(old.flush(Flush::Idle), Flush::Sent);
    }
    let mut worker = Counting::default();
    assert!(new.read(&mut worker));
    worker.sent
}

#[test]
fn one_turn_sends_what_many_short_turns_of_an_old_process_wrote() {
    assert_eq!(sent_in_one_turn(50, 2, 1514), 100);
}

#[test]
fn an_old_process_leaves_most_of_the_transmit_ring_to_the_new_one() {
    assert!((64..256).contains(&sent_in_one_turn(13, 20, 1514)));
}

#[test]
fn a_full_transmit_ring_is_tried_once_a_turn_and_loses_no_frame() {
    let (mut new, _, mut old) = connect();
    old.room().unwrap()[..60].fill(1);
    old.commit(60);
    old.flush(Flush::Idle);
    let worker = &mut Counting::default();
    worker.ring_is_full = true;
    new.read(worker);
    assert_eq!(worker.refused, 1);
    assert_eq!(new.flush(Flush::Idle), Flush::Backlog);
    worker.ring_is_full = false;
    new.read(worker);
    assert_eq!(worker.sent, 1);
}

#[test]
fn an_old_process_whose_answers_wait_to_be_read_is_not_stalled() {
    let (mut new, endpoint, mut old) = connect();
    let worker = &mut Counting::default();
    for _ in 0..3 * ROUNDS_TO_STALL {
        endpoint.probe(1);
        assert!(!endpoint.is_stalled());
        assert!(old.read(worker));
        old.flush(Flush::Idle);
    }
    while new.read(worker) {}
    (0..=ROUNDS_TO_STALL).for_each(|_| endpoint.probe(1));
    assert!(endpoint.is_stalled());
}
