//! At each limit, new work is refused and what is established goes on.

use crate::harness::*;

#[test]
fn connections() {
    let mut t = Test::with(|config| config.max_connections = 1).establish("");
    let first = t.flow;
    t.flow.remote_port += 1;
    t.exchange("S 0", &[]);
    // Active opens have a limit of their own, and a place comes free with its connection.
    let outgoing = t.engine.connect(t.flow, &t.options, t.now).unwrap();
    let another = t.engine.may_connect(t.now);
    assert_eq!(another, Err(OpenError::TooManyConnections));
    t.engine.connection(outgoing, t.now).unwrap().abort();
    t.poll();
    t.sent();
    assert_eq!(t.engine.may_connect(t.now), Ok(()));
    assert_eq!(t.dropped(Discard::ConnectionsFull), 1);
    t.flow = first;
    t.exchange(". 1 ack=1 len=1", &[". 1 ack=2"]);
}

#[test]
fn time_wait_entries() {
    let mut t = Test::with(|config| config.max_time_wait = 2);
    t.listen();
    for _ in 0..3 {
        t.flow.remote_port += 1;
        t.handshake("");
        t.conn().release();
        t.expect(&["F. 1"]);
        t.exchange("F. 1 ack=2", &[". 2 ack=2"]);
    }
    assert_eq!(
        (
            t.engine.usage().time_wait,
            t.count(Counter::TimeWaitOverflows)
        ),
        (2, 1)
    );
}

#[test]
fn out_of_order_ranges() {
    let mut t = Test::with(|config| config.max_out_of_order_ranges = 8).establish("sackok");
    for seq in (1..=20).rev() {
        t.arrive(&format!(". {} ack=1 len=1", 2 * seq));
    }
    assert_eq!(t.dropped(Discard::TooManyRanges), 12);
    t.arrive(". 1 ack=1 len=39");
    t.assert_received(40);
}

#[test]
fn resets_a_second() {
    let mut t = Test::with(|config| config.max_resets_per_second = 3);
    for _ in 0..2 {
        (0..5).for_each(|_| t.arrive("S 0"));
        assert_eq!(t.sent().len(), 3);
        t.wait(SECOND);
    }
    assert_eq!(t.count(Counter::ResetsLimited), 4);
}

#[test]
fn buffer_memory_keeps_a_reserve_for_small_replies() {
    let mut t = Test::with(|config| config.buffer_budget = 128 << 10);
    t.listen();
    let mut taken = Vec::new();
    for _ in 0..3 {
        (t.flow.remote_port, t.written) = (t.flow.remote_port + 1, 1);
        t.handshake("win=0");
        let room = t.conn().send_room();
        taken.push(t.try_write(100_000));
        assert_eq!(taken.last(), Some(&room));
    }
    assert_eq!(taken, [65_536, 32_768, 4096]);
    assert_eq!(
        (
            t.engine.usage().buffer_bytes,
            t.count(Counter::SendsLimited)
        ),
        (102_400, 2)
    );
    t.arrive(". 5001 ack=1 len=1 win=0");
    assert_eq!(t.dropped(Discard::NoBuffer), 1);
    t.arrive(". 1 ack=1 len=1000 win=0");
    t.assert_received(1000);
}

#[test]
fn a_writer_that_found_no_memory_is_woken_when_there_is_some() {
    let mut t = Test::with(|config| config.buffer_budget = 4096 + 512).establish("win=0");
    t.write(4096);
    let hog = t.app.id.unwrap();
    (t.flow.remote_port, t.written) = (1, 1);
    t.handshake("");
    t.conn().want_writable();
    t.wait(RTT);
    assert!(!t.app.events.contains(&"writable"));
    t.engine.connection(hog, t.now).unwrap().abort();
    t.wait(11 * MS);
    assert!(t.app.events.contains(&"writable"));
}

#[test]
fn a_released_connection_does_not_wait_for_ever_on_a_closed_window() {
    let mut t = Test::new().establish("win=0");
    t.write(10);
    t.conn().release();
    for _ in 0..121 {
        t.wait(SECOND);
        t.arrive(". 1 ack=1 win=0");
    }
    t.assert_ended(CloseReason::TimedOut);
}

#[test]
fn a_heavy_connection_takes_turns_with_a_light_one() {
    let mut t = Test::new();
    t.options.send_buffer = Some(1 << 20);
    let mut t = t.establish("mss=100 ws=7");
    t.write(500_000);
    let mut acked = 1;
    while t.status().congestion_window < 20_000 {
        t.sent();
        acked += t.status().in_flight;
        t.arrive(&format!(". 1 ack={acked}"));
    }
    t.sent();
    let ack = t.frame(&format!(". 1 ack={}", acked + t.status().in_flight));
    t.flow.remote_port += 1;
    t.handshake("");
    let request = t.frame(". 1 ack=1 len=1");
    t.engine
        .receive([&ack[..], &request[..]], t.now, &mut t.app, |_, _| ());
    let sent = t.sent();
    assert!(sent.len() > 200);
    assert_eq!(
        sent.iter().position(|segment| segment["ack"] == "2"),
        Some(32)
    );
}

#[test]
fn memory_outside_the_engine_counts_until_the_slot_is_freed() {
    let mut t = Test::with(|config| config.buffer_budget = 128 << 10).establish("win=0");
    assert!(t.conn().may_hold_external(96 << 10));
    assert!(!t.conn().may_hold_external(97 << 10));
    t.conn().set_external_bytes(96 << 10);
    assert_eq!(t.try_write(50_000), 4096);
    t.conn().set_external_bytes(1000);
    assert_eq!(t.engine.usage().buffer_bytes, 5096);
    t.conn().abort();
    t.assert_ended(CloseReason::Aborted);
}
