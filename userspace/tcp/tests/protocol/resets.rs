//! Sending and accepting RST (RFC 9293 §3.5.2 and §3.5.3, RFC 5961).

use crate::harness::*;

/// A connection in each synchronized state but TIME-WAIT, with the peer's next number.
fn synchronized() -> impl Iterator<Item = (Test, u32)> {
    let states = [
        (State::Established, ""),
        (State::FinWait1, "c"),
        (State::FinWait2, "ca"),
        (State::CloseWait, "f"),
        (State::Closing, "cf"),
        (State::LastAck, "fc"),
    ];
    states.into_iter().map(|(state, steps)| {
        let mut t = Test::new().establish("");
        for step in steps.chars() {
            match step {
                'c' => t.conn().shutdown(),
                'a' => t.arrive(". 1 ack=2"),
                _ => t.arrive("F. 1 ack=1"),
            }
            t.sent();
        }
        assert_eq!(t.state(), state);
        (t, 1 + u32::from(steps.contains('f')))
    })
}

#[test]
fn a_closed_port_resets_all_but_a_reset() {
    let mut t = Test::new();
    t.exchange("S 70", &["R. 0 ack=71"]);
    t.exchange("F 70 len=9", &["R. 0 ack=80"]);
    t.exchange(". 70 ack=500", &["R 500"]);
    t.exchange("R 70", &[]);
    t.exchange("R. 70 ack=500", &[]);
}

#[test]
fn a_listener_resets_acks_and_ignores_the_rest() {
    let mut t = Test::new();
    t.listen();
    t.exchange(". 70 ack=500", &["R 500"]);
    for ignored in ["R 70", "SR 70", "F 70", "SF 70", "P 70 len=1"] {
        t.exchange(ignored, &[]);
    }
    assert_eq!(t.engine.usage(), Usage::default());
}

#[test]
fn syn_sent_takes_only_a_reset_that_acknowledges_the_syn() {
    let mut t = Test::new();
    t.connect();
    t.expect(&["S 0"]);
    for ignored in ["R 0", "R. 0 ack=0", "R. 0 ack=2", ". 0 ack=1"] {
        t.exchange(ignored, &[]);
    }
    t.exchange("S. 0 ack=0", &["R 0"]);
    t.exchange("S. 0 ack=2", &["R 2"]);
    assert_eq!(t.state(), State::SynSent);
    t.exchange("R. 0 ack=1", &[]);
    t.assert_ended(CloseReason::Refused);
}

#[test]
fn a_reset_in_syn_received_depends_on_how_it_was_opened() {
    let mut active = Test::new();
    active.connect();
    active.expect(&["S 0"]);
    active.exchange("S 0", &["S. 0"]);
    active.exchange(". 1 ack=9", &["R 9"]);
    active.exchange("R 1", &[]);
    active.assert_ended(CloseReason::Refused);

    let mut passive = Test::new();
    passive.listen();
    passive.exchange("S 0", &["S. 0"]);
    passive.exchange(". 1 ack=9", &["R 9"]);
    passive.exchange("R 2", &[". 1 ack=1"]);
    passive.exchange("R 900000", &[]);
    assert_eq!(passive.state(), State::SynReceived);
    passive.exchange("R 1", &[]);
    assert_eq!(
        (passive.state(), passive.app.events.len()),
        (State::Listen, 0)
    );
}

#[test]
fn a_new_syn_in_the_window_returns_a_passive_open_to_listen() {
    let mut t = Test::new();
    t.listen();
    t.exchange("S 0", &["S. 0"]);
    t.exchange("S 50", &[]);
    assert_eq!(t.state(), State::Listen);
}

#[test]
fn only_an_exact_reset_ends_a_synchronized_connection() {
    for (mut t, next) in synchronized() {
        let state = t.state();
        t.exchange(&format!("R {}", next + 1_000_000), &[]);
        t.arrive(&format!("R {}", next + 1));
        assert_eq!(
            t.sent()
                .iter()
                .map(|ack| ack["ack"].clone())
                .collect::<Vec<_>>(),
            [next.to_string()]
        );
        assert_eq!(t.state(), state);
        t.exchange(&format!("R {next}"), &[]);
        t.assert_ended(CloseReason::Reset);
    }
}

#[test]
fn a_syn_or_an_unacceptable_ack_gets_a_challenge_ack_and_never_a_reset() {
    for bad in [
        "S 1",
        "S 900000",
        ". 2 ack=50 len=1",
        ". 2 ack=-70000 len=1",
    ] {
        for (mut t, _) in synchronized() {
            let state = t.state();
            t.arrive(bad);
            let sent = t.sent();
            assert_eq!(
                (sent.len(), &sent[0]["flags"][..], t.state()),
                (1, ".", state)
            );
            assert_eq!((t.count(Counter::ChallengeAcks), t.status().unread), (1, 0));
        }
    }
}

#[test]
fn challenge_acks_are_limited_per_connection() {
    let mut t = Test::new().establish("");
    let first = t.flow;
    t.flow.remote_port += 1;
    t.handshake("");
    t.exchange("R 5", &[". 1 ack=1"]);
    t.exchange("R 6", &[]);
    t.flow = first;
    t.exchange("R 5", &[". 1 ack=1"]);
    t.wait(2 * RTT);
    t.exchange("R 5", &[". 1 ack=1"]);
    assert_eq!(t.count(Counter::ChallengeAcksLimited), 1);
}

#[test]
fn challenge_acks_are_limited_before_the_handshake_ends() {
    let mut t = Test::new();
    t.listen();
    t.exchange("S 0", &["S. 0"]);
    t.exchange("R 5", &[". 1 ack=1"]);
    t.exchange("R 6", &[]);
    t.exchange(". 1000000 ack=1", &[]);
    t.wait(2 * RTT);
    t.exchange(". 1000000 ack=1", &[". 1 ack=1"]);
    assert_eq!(t.count(Counter::ChallengeAcksLimited), 2);
}

#[test]
fn abort_resets_the_peer_and_drops_queued_data() {
    let mut t = Test::new().establish("");
    t.write(10);
    t.expect(&["P. 1 len=10"]);
    t.write(10);
    t.conn().abort();
    t.expect(&["R. 11"]);
    t.assert_ended(CloseReason::Aborted);

    let mut t = Test::new();
    t.connect();
    t.expect(&["S 0"]);
    t.conn().abort();
    t.assert_ended(CloseReason::Aborted);
    t.expect(&[]);
}

#[test]
fn bytes_that_came_before_a_reset_are_read_before_the_error() {
    let mut t = Test::new().establish("");
    t.app.is_paused = true;
    t.arrive(". 1 ack=1 len=4");
    t.arrive("R 5");
    assert_eq!(t.conn().recv(&mut [0; 9]), Ok(4));
    assert_eq!(
        t.conn().recv(&mut [0; 9]),
        Err(RecvError::Closed(CloseReason::Reset))
    );
    assert_eq!(
        t.conn().send(b"x"),
        Err(SendError::Closed(CloseReason::Reset))
    );
}

#[test]
fn a_change_of_precedence_or_dscp_never_resets() {
    let mut t = Test::new().establish("tos=32");
    t.exchange(". 1 ack=1 len=1 tos=224", &[". 1 ack=2 tos=0"]);
    t.exchange(". 2 ack=1 len=1 tos=184", &[". 1 ack=3 tos=0"]);
    t.assert_received(2);
}
