//! Frames neither stick in a ring nor leak from one.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use shunt_testbed::Testbed;
use shunt_wire::Header;

use crate::support::http::{HELLO, download};
use crate::support::peer::{Peer, REQUEST, flow_to, header_after};
use crate::support::server::*;

/// Ten times the frames in a queue's UMEM.
const MANY_FRAMES: usize = 10 * (8192 + 2048);
/// A SYN-ACK is first resent after a second.
const BEFORE_ANY_TIMEOUT: Duration = Duration::from_millis(900);

/// Lets 100 SYNs pile up, so that their answers are queued together. The peer then stays silent.
fn assert_a_burst_is_answered_at_once(
    server: &mut Server,
    peer: &Peer,
    target: SocketAddr,
) -> Outcome {
    let mut waiting: HashSet<_> = (1..=100).map(|index| flow_to(target, index)).collect();
    server.while_stopped(|| waiting.iter().try_for_each(|flow| peer.send_syn(flow)))?;
    let mut first_answer = None;
    while !waiting.is_empty() {
        peer.receive(|reply| reply.is_syn_ack() && waiting.remove(&reply.flow))?;
        let waited = first_answer.get_or_insert_with(Instant::now).elapsed();
        assert!(
            waited < BEFORE_ANY_TIMEOUT,
            "{} were still unanswered",
            waiting.len() + 1
        );
    }
    Ok(())
}

#[test]
fn a_hundred_segments_queued_in_one_turn_all_leave() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = Server::start(&bed, "")?;
    assert_a_burst_is_answered_at_once(&mut server, &Peer::new(&bed)?, targets(&bed)[0])
}

/// If any one kind leaked its frame, the UMEM would be empty long before the end.
#[test]
fn no_kind_of_segment_leaks_its_frame() -> Outcome {
    const ROUNDS_PER_REQUEST: usize = 16;
    let bed = Testbed::new()?;
    let mut server = Server::start(&bed, "")?;
    let (peer, target) = (Peer::new(&bed)?, targets(&bed)[0]);
    let flow = flow_to(target, 0);
    let mut last = peer.request(&peer.open(&flow)?)?;

    let mut sent = 0;
    while sent < MANY_FRAMES {
        let next = header_after(&last);
        let at = |seq, payload| peer.frame(&flow, &Header { seq, ..next }, &[], payload);
        let mut bad_checksum = at(next.seq, REQUEST);
        *bad_checksum.last_mut().unwrap() ^= 1;
        let mut truncated = at(next.seq, REQUEST);
        truncated.pop();
        let kinds = [
            at(next.seq, &[]),
            at(next.seq - REQUEST.len() as u32, REQUEST),
            at(next.seq + 10, &REQUEST[10..]),
            peer.frame(&flow_to(target, 1000), &next, &[], &[]),
            bad_checksum,
            truncated,
        ];
        for frame in kinds.iter().cycle().take(kinds.len() * ROUNDS_PER_REQUEST) {
            peer.send(frame)?;
            sent += 1;
        }
        // Fills the gap. Waiting for the reply keeps the rings from overflowing.
        peer.send(&at(next.seq, &REQUEST[..10]))?;
        last = peer.receive(|reply| reply.header.seq == next.ack && !reply.payload.is_empty())?;
        assert!(last.payload.ends_with(HELLO.as_bytes()));
    }
    assert_a_burst_is_answered_at_once(&mut server, &peer, target)?;
    download(&bed.client, target, 16 << 20)?;
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}
