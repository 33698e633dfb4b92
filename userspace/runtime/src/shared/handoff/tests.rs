use std::thread;
use std::time::{Duration, Instant};

use super::*;
use crate::shared::doorbell::{Doorbell, WaitSet};

#[test]
fn a_full_inbox_refuses_frames_until_it_is_drained() {
    let inbox = Inbox::new(2, 16);
    assert!(inbox.post(b"one", Origin::FromQueue) && inbox.post(b"two", Origin::FromQueue));
    assert!(!inbox.post(b"three", Origin::FromQueue));
    assert_eq!(inbox.drain(1, |frame, _| assert_eq!(frame, b"one")), 1);
    assert!(inbox.post(b"4", Origin::FromQueue));
    let mut rest = Vec::new();
    inbox.drain(9, |frame, _| rest.push(frame.to_vec()));
    assert_eq!(rest, [b"two".to_vec(), b"4".to_vec()]);
}

#[test]
fn a_sleeping_owner_gets_every_frame_in_each_senders_order() {
    const FRAMES: u8 = 250;
    const LOST_WAKE_UP: Duration = Duration::from_secs(20);
    let (inbox, doorbell) = (&Inbox::new(4, 2), &Doorbell::new().unwrap());
    thread::scope(|scope| {
        for sender in 0..2 {
            scope.spawn(move || {
                for number in 0..FRAMES {
                    while !inbox.post(&[sender, number], Origin::FromQueue) {
                        thread::yield_now();
                    }
                    doorbell.ring();
                }
            });
        }
        let (mut next, mut wait_set, start) = ([0; 2], WaitSet::new(doorbell, []), Instant::now());
        while next != [FRAMES; 2] {
            doorbell.arm();
            doorbell.disarm(inbox.is_empty() && wait_set.wait(LOST_WAKE_UP));
            inbox.drain(usize::MAX, |frame, _| {
                assert_eq!(frame[1], next[usize::from(frame[0])]);
                next[usize::from(frame[0])] += 1;
            });
        }
        assert!(start.elapsed() < LOST_WAKE_UP);
    });
}
