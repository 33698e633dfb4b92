use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Barrier;
use std::thread;

use super::*;

fn flow(number: u32) -> FlowKey {
    FlowKey {
        local: IpAddr::from([10, 0, 0, 1]).into(),
        remote: IpAddr::from(number.to_be_bytes()).into(),
        local_port: 80,
        remote_port: 40000,
    }
}

#[test]
fn a_flow_has_one_owner_until_it_is_released() {
    let directory = FlowDirectory::new(1, 64, None, [1; 16]);
    assert!(directory.claim(&flow(1), 0));
    assert!(!directory.claim(&flow(1), 1));
    assert_eq!(directory.other_owner(&flow(1), 1), Some(0));
    assert_eq!(directory.other_owner(&flow(1), 0), None);
    assert_eq!(directory.other_owner(&flow(2), 1), None);
    directory.release(&flow(1), 0);
    assert!(directory.claim(&flow(1), 1));
}

#[test]
fn it_holds_as_many_flows_as_it_was_sized_for() {
    const FLOWS: u32 = 1 << 16;
    let directory = FlowDirectory::new(1, FLOWS as usize, None, [2; 16]);
    assert!((0..FLOWS).all(|number| directory.claim(&flow(number), 3)));
    assert!((0..FLOWS).all(|number| directory.other_owner(&flow(number), 0) == Some(3)));
    (0..FLOWS).for_each(|number| directory.release(&flow(number), 3));
    assert!(
        directory
            .slots
            .iter()
            .all(|slot| slot.load(SeqCst) == VACANT)
    );
}

#[test]
fn a_full_directory_refuses_claims() {
    let directory = FlowDirectory::new(1, 1, None, [3; 16]);
    let claimed = (0..100).filter(|number| directory.claim(&flow(*number), 0));
    assert_eq!(claimed.count(), BUCKET_SLOTS);
}

#[test]
fn racing_workers_never_both_win() {
    const FLOWS: u32 = 50_000;
    let (directory, start) = (
        &FlowDirectory::new(1, 1 << 17, None, [4; 16]),
        &Barrier::new(2),
    );
    let [first, second]: [Vec<bool>; 2] = thread::scope(|scope| {
        [0, 1]
            .map(|worker| {
                scope.spawn(move || {
                    start.wait();
                    let claim = |number| directory.claim(&flow(number), worker);
                    (0..FLOWS).map(claim).collect()
                })
            })
            .map(|racer| racer.join().unwrap())
    });
    for (number, won) in (0..FLOWS).zip(first.into_iter().zip(second)) {
        let owner = directory.other_owner(&flow(number), 2);
        match won {
            (true, true) => panic!("both workers own flow {number}"),
            (true, false) => assert_eq!(owner, Some(0)),
            (false, true) => assert_eq!(owner, Some(1)),
            (false, false) => assert_eq!(owner, None),
        }
    }
}

#[test]
fn with_rss_no_two_workers_use_one_cache_line_for_the_flows_that_they_receive() {
    const WORKERS: u32 = 3;
    let key = Vec::from_iter((0..40u8).map(|index| index.wrapping_mul(167) ^ 0x6d));
    let rss = Rss::new(&key, &Vec::from_iter((0..128).map(|entry| entry % 6))).unwrap();
    let directory = FlowDirectory::new(WORKERS as usize, 11_000, Some(rss.clone()), [5; 16]);
    let mut users = HashMap::new();
    for flow in (0..30_000).map(flow) {
        let worker = (rss.queue_of(flow.remote_addr(), flow.local_addr()) % WORKERS) as u8;
        assert!(directory.claim(&flow, worker));
        // A frame that strays to another worker still finds its owner.
        assert_eq!(directory.other_owner(&flow, worker + 1), Some(worker));
        for slot in directory.place(&flow).buckets.into_iter().flatten() {
            let line = slot.as_ptr().addr() / 64;
            assert_eq!(*users.entry(line).or_insert(worker), worker);
        }
    }
}
