//! Rings that run dry, and a worker that is stuck.

use std::io::{ErrorKind, Read};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use shunt::{ConnectionId, Stack};
use shunt_testbed::Testbed;
use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, write_segment};

use crate::support::*;

const RECEIVE_FRAMES: usize = 8192;
const TRANSMIT_FRAMES: u64 = 2048;

/// Keeps worker 0 from its queues while `work` runs.
fn while_stuck(stack: &Stack, work: impl FnOnce()) {
    let (stuck, is_stuck) = mpsc::channel();
    let (release, released) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(|| {
            stack.call(0, move |_: &mut Echo, _| {
                stuck.send(()).unwrap();
                released.recv().unwrap_err();
            })
        });
        let _release = release;
        is_stuck.recv().unwrap();
        work();
    });
}

fn assert_every_frame_is_returned(stack: &Stack) {
    eventually("every frame is back", || {
        total(stack, "ring", "tx_frames_free") == TRANSMIT_FRAMES
    });
    assert_eq!(total(stack, "ring", "rx_frames_held"), 0);
}

/// A reset for a connection that does not exist: it takes a frame, and gets no answer.
fn filler(bed: &Testbed) -> Vec<u8> {
    let flow = FlowKey::new((bed.client.ipv4(), 1).into(), address(&bed.server));
    let envelope = Envelope::new(bed.client.mac(), Hop::untagged(bed.server.mac()), &flow);
    let header = Header {
        flags: Flags::RST,
        ..Header::default()
    };
    let mut frame = vec![0; 128];
    let length = write_segment(&mut frame, &envelope, &header, &[], &[]);
    frame.truncate(length);
    frame
}

#[test]
fn a_transfer_survives_the_fill_ring_running_dry() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let (stream, bytes) = (connect(&bed), pattern(8 << 20));
    let (socket, filler) = (bed.client.packet_socket().unwrap(), filler(&bed));
    thread::scope(|scope| {
        let mut transfer = None;
        while_stuck(&stack, || {
            // The pair's own queue may refuse some.
            let taken = (0..100 * RECEIVE_FRAMES).filter(|_| socket.send(&filler).is_ok());
            assert_eq!(taken.take(2 * RECEIVE_FRAMES).count(), 2 * RECEIVE_FRAMES);
            transfer = Some(scope.spawn(|| exchange(&stream, &bytes)));
            eventually("the client has lost a segment", || {
                bed.client.kernel_counter("TcpRetransSegs").unwrap() > 0
            });
        });
        assert!(transfer.unwrap().join().unwrap() == bytes);
    });
    assert!(total(&stack, "ring", "rx_fill_ring_empty") > 0);
    eventually(
        "each steered frame is counted as received or dropped",
        || {
            let ring = |name| total(&stack, "ring", name);
            total(&stack, "xdp", "redirected") == ring("rx_frames") + ring("rx_dropped")
        },
    );
    assert_every_frame_is_returned(&stack);
}

/// No frame completes while the link is down, and the first windows need more than there are.
#[test]
fn transfers_survive_the_transmit_ring_running_dry() {
    const CONNECTIONS: usize = 400;
    const LENGTH: usize = 14_000;
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let streams: Vec<_> = (0..CONNECTIONS).map(|_| connect(&bed)).collect();
    eventually("all are accepted", || {
        total(&stack, "tcp", "connections") == CONNECTIONS as u64
    });
    bed.server.set_link("down").unwrap();
    let queued = stack.call(0, |_: &mut Echo, worker| {
        let (bytes, ids) = (
            pattern(LENGTH),
            worker.connections(None).collect::<Vec<_>>(),
        );
        let send = |id: &ConnectionId| worker.connection(*id).unwrap().0.send(&bytes);
        ids.iter().map(send).sum::<usize>()
    });
    assert_eq!(queued.unwrap(), CONNECTIONS * LENGTH);
    eventually("the ring is dry", || {
        total(&stack, "ring", "tx_starved") > 0
    });
    bed.server.set_link("up").unwrap();
    for mut stream in &streams {
        let mut bytes = vec![0; LENGTH];
        stream.read_exact(&mut bytes).unwrap();
        assert!(bytes == pattern(LENGTH));
    }
    assert_every_frame_is_returned(&stack);
}

#[test]
fn a_stuck_worker_ends_the_stack() {
    let bed = testbed(2);
    let impatient = builder(&bed).blocked_worker_timeout(Duration::from_secs(3));
    let stack = start(&bed, impatient, || Echo);
    while_stuck(&stack, || {
        let error = stack.wait().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        let message = error.to_string();
        assert!(message.starts_with("worker 0 has served no packet for 3 seconds"));
        assert!(message.contains("blocked_worker_timeout"));
        assert!(!bed.server.has_xdp_program().unwrap());
    });
}
