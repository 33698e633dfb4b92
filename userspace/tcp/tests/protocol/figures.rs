//! The figures of RFC 793 §3.4 and §3.5, with their own numbers, from each end in turn.

use crate::harness::*;

fn active(isn: u32) -> Test {
    let mut t = Test::new();
    t.use_isn(isn);
    t.connect();
    t.expect(&[&format!("S {isn}")]);
    assert_eq!(t.state(), State::SynSent);
    t
}

fn passive(isn: u32) -> Test {
    let mut t = Test::new();
    t.use_isn(isn);
    assert_eq!(t.state(), State::Closed);
    t.listen();
    assert_eq!(t.state(), State::Listen);
    t
}

/// ESTABLISHED, about to send `send` and expecting `receive`.
fn established(send: u32, receive: u32) -> Test {
    let mut t = active(send - 1);
    t.exchange(
        &format!("S. {} ack={send}", receive - 1),
        &[&format!(". {send} ack={receive}")],
    );
    t
}

#[test]
fn figure_7_handshake() {
    let mut a = active(100);
    a.exchange("S. 300 ack=101", &[". 101 ack=301"]);
    assert_eq!(a.state(), State::Established);
    a.write(5);
    a.expect(&["P. 101 ack=301 len=5"]);

    let mut b = passive(300);
    b.exchange("S 100", &["S. 300 ack=101"]);
    assert_eq!(b.state(), State::SynReceived);
    b.exchange(". 101 ack=301", &[]);
    assert_eq!(b.state(), State::Established);
    b.arrive(". 101 ack=301 len=5");
    assert_eq!(b.app.received, stream(101, 5));
}

#[test]
fn figure_8_simultaneous_open() {
    let mut a = active(100);
    a.exchange("S 300", &["S. 100 ack=301"]);
    assert_eq!(a.state(), State::SynReceived);
    a.exchange("S. 300 ack=101", &[". 101 ack=301"]);
    assert_eq!(
        (a.state(), &a.app.events[..]),
        (State::Established, &["connected"][..])
    );

    let mut b = active(300);
    b.exchange("S 100", &["S. 300 ack=101"]);
    b.exchange(". 101 ack=301", &[]);
    assert_eq!(b.state(), State::Established);
}

#[test]
fn figure_9_old_duplicate_syn() {
    let mut a = active(100);
    a.exchange("S. 300 ack=91", &["R 91"]);
    assert_eq!(a.state(), State::SynSent);
    a.exchange("S. 400 ack=101", &[". 101 ack=401"]);

    let mut b = passive(300);
    b.exchange("S 90", &["S. 300 ack=91"]);
    b.exchange("R 91", &[]);
    assert_eq!(b.state(), State::Listen);
    b.use_isn(400);
    b.exchange("S 100", &["S. 400 ack=101"]);
    b.exchange(". 101 ack=401", &[]);
    assert_eq!(
        (b.state(), &b.app.events[..]),
        (State::Established, &["connected"][..])
    );
}

#[test]
fn figure_10_half_open_discovery() {
    let mut a = active(400);
    a.exchange(". 300 ack=100", &["R 100"]);
    a.expect_after(2, &["S 400"]);

    let mut b = established(300, 100);
    b.exchange("S 400", &[". 300 ack=100"]);
    assert_eq!(b.state(), State::Established);
    b.exchange("R 100", &[]);
    b.assert_ended(CloseReason::Reset);
}

#[test]
fn figure_11_active_side_finds_half_open() {
    Test::new().exchange(". 300 ack=100 len=10", &["R 100"]);

    let mut b = established(300, 100);
    b.write(10);
    b.expect(&["P. 300 ack=100 len=10"]);
    b.exchange("R 100", &[]);
    b.assert_ended(CloseReason::Reset);
}

/// With Z = 7000 and X = 9000.
#[test]
fn figure_12_two_passive_ends() {
    let mut a = passive(0);
    a.exchange("S. 9000 ack=7001", &["R 7001"]);
    assert_eq!(a.state(), State::Listen);

    let mut b = passive(9000);
    b.exchange("S 7000", &["S. 9000 ack=7001"]);
    b.exchange("R 7001", &[]);
    assert_eq!(
        (b.state(), b.engine.usage()),
        (State::Listen, Usage::default())
    );
}

#[test]
fn figure_13_normal_close() {
    let mut a = established(100, 300);
    a.conn().shutdown();
    a.expect(&["F. 100 ack=300"]);
    assert_eq!(a.state(), State::FinWait1);
    a.exchange(". 300 ack=101", &[]);
    assert_eq!(a.state(), State::FinWait2);
    a.exchange("F. 300 ack=101", &[". 101 ack=301"]);
    a.wait(59 * SECOND);
    assert_eq!(a.state(), State::TimeWait);
    a.wait(2 * SECOND);
    assert_eq!(a.state(), State::Closed);
    a.assert_ended(CloseReason::Finished);

    let mut b = established(300, 100);
    b.exchange("F. 100 ack=300", &[". 300 ack=101"]);
    assert_eq!(b.state(), State::CloseWait);
    b.conn().shutdown();
    b.expect(&["F. 300 ack=101"]);
    assert_eq!(b.state(), State::LastAck);
    b.exchange(". 101 ack=301", &[]);
    assert_eq!(b.state(), State::Closed);
    b.assert_ended(CloseReason::Finished);
}

#[test]
fn figure_14_simultaneous_close() {
    for (own, other) in [(100, 300), (300, 100)] {
        let mut t = established(own, other);
        t.conn().shutdown();
        t.expect(&[&format!("F. {own} ack={other}")]);
        t.exchange(
            &format!("F. {other} ack={own}"),
            &[&format!(". {} ack={}", own + 1, other + 1)],
        );
        assert_eq!(t.state(), State::Closing);
        t.exchange(&format!(". {} ack={}", other + 1, own + 1), &[]);
        assert_eq!(t.state(), State::TimeWait);
        t.assert_ended(CloseReason::Finished);
    }
}
