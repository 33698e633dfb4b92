//! What counts against the buffer budget, and who loses a connection when it runs out.

use bytes::Bytes;
use shunt_wire::Address;

use crate::harness::*;

const KIB: usize = 1024;

fn with_budget(bytes: usize) -> Test {
    let mut t = Test::with(|config| config.buffer_budget = bytes);
    t.listen();
    t
}

/// A connection from a new port of client number `client`, made in no time.
fn open(t: &mut Test, client: u8, window: u16) -> ConnId {
    t.flow.remote = Address::from_v4([198, 51, 100, client]);
    (t.flow.remote_port, t.written) = (t.flow.remote_port + 1, 1);
    t.arrive("S 0 mss=1000 sackok");
    t.arrive(&format!(". 1 ack=1 win={window}"));
    t.wire.frames.clear();
    t.app.id.unwrap()
}

/// A connection whose peer reads nothing of `bytes`.
fn hoard(t: &mut Test, client: u8, bytes: usize) -> ConnId {
    let id = open(t, client, 0);
    t.write(bytes);
    id
}

fn used(t: &Test) -> usize {
    t.engine.usage().buffer_bytes
}

#[test]
fn stalled_connections_make_way_for_a_newcomer_and_the_longest_stalled_goes_first() {
    let mut t = with_budget(256 * KIB);
    let oldest = [1, 2].map(|client| hoard(&mut t, client, 32 * KIB));
    hoard(&mut t, 3, 64 * KIB);
    hoard(&mut t, 4, 4 * KIB);
    t.wait(5 * SECOND);
    t.app.id = Some(oldest[1]);
    t.flow = t.status().flow;
    t.arrive(". 1 ack=1 win=1000");
    t.arrive(". 1 ack=1001 win=0");
    t.wait(MS * 500);
    hoard(&mut t, 5, 32 * KIB);
    t.wait(SECOND);
    assert_eq!(t.app.all_closed, []);

    // The third has stalled as long as the first, and holds more.
    let third = t.engine.ids(0).nth(2).unwrap();
    t.wire.frames.clear();
    hoard(&mut t, 6, 16 * KIB);
    t.wait(60 * MS);
    assert_eq!(t.app.all_closed, [third]);
    assert_eq!(t.app.closed, Some(CloseReason::Evicted));
    assert_eq!(t.count(Counter::ConnectionsEvicted), 1);
    assert_eq!(
        t.sent().iter().filter(|sent| sent["flags"] == "R.").count(),
        1
    );

    // Now the first has stalled the longest.
    hoard(&mut t, 7, 64 * KIB);
    t.wait(60 * MS);
    assert_eq!(t.app.all_closed, [third, oldest[0]]);
}

#[test]
fn a_paused_client_is_left_alone_while_nobody_else_needs_memory() {
    let mut t = with_budget(88 * KIB);
    hoard(&mut t, 1, 64 * KIB);
    t.wait(30 * SECOND);
    assert_eq!(t.app.all_closed, []);
}

#[test]
fn a_client_that_holds_most_loses_connections_before_it_has_stalled() {
    let mut t = with_budget(256 * KIB);
    let largest = hoard(&mut t, 1, 64 * KIB);
    let hoarded = [(); 15].map(|()| hoard(&mut t, 2, 8 * KIB));
    t.wait(200 * MS);
    assert_eq!(t.app.all_closed, []);
    open(&mut t, 3, 65535);
    t.wait(60 * MS);
    assert_eq!(used(&t), 160 * KIB);
    assert!(t.app.all_closed.iter().all(|id| hoarded.contains(id)));
    assert_eq!(t.engine.status(largest).unwrap().state, State::Established);
}

#[test]
fn small_buffers_from_many_clients_cannot_use_up_the_reserve() {
    let mut t = with_budget(256 * KIB);
    // More connections than one step of a scan covers.
    for client in (1..=200).cycle().take(2000) {
        hoard(&mut t, client, 4 * KIB);
        t.poll();
        assert!(used(&t) <= 240 * KIB);
    }
}

#[test]
fn buffers_that_are_only_kept_for_reuse_go_before_any_connection() {
    let mut t = with_budget(64 * KIB);
    for client in 1..=100 {
        open(&mut t, client, 65535);
        t.write(4 * KIB);
        t.poll();
        t.arrive(". 1 ack=4097");
    }
    assert_eq!(t.app.all_closed, []);
}

#[test]
fn a_stream_that_loses_unread_bytes_does_not_end_in_good_order() {
    for is_over in [false, true] {
        let mut t = with_budget(64 * KIB);
        t.app.is_paused = true;
        let id = open(&mut t, 1, 65535);
        (0..20).for_each(|index| t.arrive(&format!(". {} ack=1 len=1000", 1 + 1000 * index)));
        t.arrive("F. 20001 ack=1");
        if is_over {
            t.conn().shutdown();
            t.poll();
            t.arrive(". 20002 ack=2");
        }
        open(&mut t, 2, 65535);
        t.conn().set_external_bytes(14 * KIB);
        t.wait(60 * MS);
        assert_eq!(t.app.all_closed, [id]);
        t.app.id = Some(id);
        let read = t.conn().recv(&mut [0; 10]);
        assert_eq!(read, Err(RecvError::Closed(CloseReason::Evicted)));
        assert!(!t.conn().peer_closed());
        assert_eq!(used(&t), 14 * KIB);
    }
}

#[test]
fn memory_outside_the_engine_is_a_reason_for_eviction() {
    let mut t = with_budget(256 * KIB);
    open(&mut t, 1, 65535);
    t.conn().set_external_bytes(250 * KIB);
    t.poll();
    assert_eq!(used(&t), 0);
    t.assert_ended(CloseReason::Evicted);
}

#[test]
fn shared_bytes_count_once_nothing_else_keeps_them() {
    let mut t = with_budget(1 << 30);
    open(&mut t, 1, 0);
    let kept = Bytes::from(stream(1, 50_000));
    assert_eq!(t.conn().send_shared(&kept), Ok(50_000));
    t.wait(2 * SECOND);
    assert!(used(&t) < KIB);
    drop(kept);
    t.wait(4 * SECOND);
    assert!(used(&t) >= 50_000);
    t.conn().abort();
    t.assert_ended(CloseReason::Aborted);
}

#[test]
fn the_records_of_scattered_segments_count() {
    let mut t = with_budget(1 << 30);
    open(&mut t, 1, 65535);
    for index in (1..=500).rev() {
        t.arrive(&format!(". {} ack=1 len=1", 2 * index));
    }
    let received = used(&t);
    assert!(received >= 1000 + 500 * 8, "{received}");

    t.write(2000);
    t.poll();
    for index in 1..=900 {
        t.arrive(&format!(". 1 ack=1 sack={}:{}", 2 * index, 2 * index + 1));
    }
    t.wait(SECOND);
    assert!(used(&t) >= received + 2000 + 900 * 8, "{}", used(&t));
    t.conn().abort();
    t.assert_ended(CloseReason::Aborted);
}
