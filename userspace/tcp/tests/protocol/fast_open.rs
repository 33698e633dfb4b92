use crate::harness::*;

fn enabled() -> Test {
    let mut t = Test::new();
    t.options.fast_open = true;
    t
}

#[test]
fn a_server_takes_data_on_a_syn_only_with_its_cookie() {
    let mut t = enabled();
    t.listen();
    let cookie = t.exchange("S 0 tfo= len=5", &["S. 0 ack=1"])[0]["tfo"].clone();
    t.flow.remote_port += 1;
    t.exchange(
        "S 0 tfo=0011223344556677 len=5",
        &[&format!("S. 0 ack=1 tfo={cookie}")],
    );
    t.assert_received(0);

    t.flow.remote_port += 1;
    t.app.greeting = 7;
    let syn = format!("S 0 tfo={cookie} len=5");
    t.exchange(&syn, &["S. 0 ack=6 tfo=-", "P. 1 len=7"]);
    t.exchange(&syn, &["S. 0 ack=6"]);
    t.assert_received(5);
    t.exchange(". 6 ack=8", &[]);
    assert_eq!((t.state(), t.status().send_queue), (State::Established, 0));
}

#[test]
fn a_repeated_syn_ack_keeps_a_scaled_window_open() {
    let mut t = enabled();
    t.listen();
    let cookie = t.exchange("S 0 tfo=", &["S. 0"])[0]["tfo"].clone();
    t.flow.remote_port += 1;
    t.app.greeting = 7;
    let syn = format!("S 0 ws=7 tfo={cookie} len=5");
    t.exchange(&syn, &["S. 0 ack=6", "P. 1 len=7"]);
    t.exchange(&syn, &["S. 0 ack=6 win=65535"]);
}

/// A client that has been given a cookie and has sent 2000 bytes' worth of SYN with it.
fn returning_client() -> Test {
    let mut t = enabled();
    t.connect();
    t.expect(&["S 0 tfo="]);
    t.exchange("S. 0 ack=1 mss=1040 tfo=a1b2c3d4", &[". 1"]);
    t.flow.local_port += 1;
    t.connect();
    t.write(1500);
    t.expect(&["S 0 tfo=a1b2c3d4 len=1000"]);
    t
}

#[test]
fn a_client_sends_whatever_the_syn_ack_did_not_cover() {
    returning_client().exchange("S. 0 ack=1001 mss=1040", &["P. 1001 len=500"]);
    returning_client().exchange("S. 0 ack=1 mss=1040", &[". 1 len=1040", "P. 1041 len=460"]);
}

#[test]
fn a_retransmitted_syn_has_no_fast_open_option() {
    returning_client().expect_after(1000, &["S 0 tfo=-"]);
}

#[test]
fn it_is_off_by_default() {
    let mut t = Test::new();
    t.connect();
    t.write(5);
    t.expect(&["S 0 tfo=-"]);
}

/// A server, and a SYN with its cookie from a port that has not been used.
fn server(limit: u16) -> (Test, String) {
    let mut t = enabled();
    t.options.max_pending_fast_opens = limit;
    t.listen();
    let cookie = t.exchange("S 0 tfo=", &["S. 0"])[0]["tfo"].clone();
    t.arrive("R 1");
    (t, format!("S 0 mss=1460 tfo={cookie}"))
}

#[test]
fn an_option_of_odd_length_is_ignored_in_both_roles() {
    let (mut t, _) = server(1);
    t.exchange("S 0 tfo=0011223344 len=5", &["S. 0 ack=1 tfo=-"]);

    let mut t = enabled();
    t.connect();
    t.poll();
    t.arrive("S. 0 ack=1 tfo=0011223344");
    assert_eq!(next_syn(&mut t), "");
}

#[test]
fn only_the_first_syn_ack_has_a_cookie() {
    let (mut t, _) = server(1);
    assert_ne!(t.exchange("S 0 tfo=", &["S. 0"])[0]["tfo"], "-");
    t.expect_after(1000, &["S. 0 tfo=-"]);
}

#[test]
fn a_cookie_without_data_lets_the_server_speak_first() {
    let (mut t, syn) = server(1);
    t.app.greeting = 7;
    t.exchange(&syn, &["S. 0 ack=1", "P. 1 len=7"]);
}

#[test]
fn a_pending_open_counts_until_it_is_acknowledged_and_a_reset_does_not_free_it() {
    let (mut t, syn) = server(1);
    let open = |t: &mut Test, ack: u32| {
        t.flow.remote_port += 1;
        t.sent();
        t.exchange(&format!("{syn} len=5"), &[&format!("S. 0 ack={ack} tfo=-")]);
    };
    open(&mut t, 6);
    t.arrive(". 6 ack=1");
    open(&mut t, 6);
    t.arrive("R 6");
    open(&mut t, 1);
    t.wait(64 * SECOND);
    open(&mut t, 6);
}

#[test]
fn data_that_is_read_at_once_leaves_the_window_open() {
    let mut t = enabled();
    t.options.receive_buffer = Some(1024);
    t.listen();
    let cookie = t.exchange("S 0 tfo=", &["S. 0"])[0]["tfo"].clone();
    t.flow.remote_port += 1;
    t.exchange(
        &format!("S 0 tfo={cookie} len=1024"),
        &["S. 0 ack=1025 win=1024"],
    );
}

#[test]
fn an_early_reply_that_is_too_big_is_cut_at_once() {
    let (mut t, syn) = server(1);
    t.app.greeting = 1400;
    t.exchange(&syn, &["S. 0", "P. 1 len=1400"]);
    t.icmp(1, IcmpKind::TooBig { mtu: 1280 });
    t.expect(&[". 1 len=1240", "P. 1241 len=160"]);
}

#[test]
fn a_repeated_syn_ack_is_not_timed() {
    let (mut t, syn) = server(1);
    t.exchange(&syn, &["S. 0"]);
    t.wait(9 * RTT);
    t.exchange(&syn, &["S. 0"]);
    t.arrive(". 1 ack=1");
    assert_eq!((t.state(), t.status().rtt), (State::Established, None));
}

/// Ends the connection and opens another. Returns its SYN's option.
fn next_syn(t: &mut Test) -> String {
    t.conn().abort();
    t.sent();
    t.flow.local_port += 1;
    t.app.closed = None;
    t.use_isn(0);
    t.connect();
    t.sent()[0]["tfo"].clone()
}

#[test]
fn each_negative_response_pauses_fast_open_with_that_service_alone() {
    let responses: [fn(&mut Test); 5] = [
        |t| t.wait(2 * SECOND),
        |t| t.arrive("S. 0 ack=1 mss=1040"),
        |t| t.icmp(0, IcmpKind::Unreachable),
        |t| t.icmp(0, IcmpKind::TooBig { mtu: 576 }),
        |t| {
            t.arrive("S. 0 ack=1001 mss=1040");
            t.wait(5 * SECOND);
        },
    ];
    for respond in responses {
        let mut t = returning_client();
        respond(&mut t);
        assert_eq!(next_syn(&mut t), "-");
        t.flow.remote_port += 1;
        assert_eq!(next_syn(&mut t), "a1b2c3d4");
        t.flow.remote_port -= 1;
        t.wait(121 * SECOND);
        assert_eq!(next_syn(&mut t), "a1b2c3d4");
    }
}

#[test]
fn the_pause_doubles_with_each_failure() {
    let mut t = returning_client();
    t.wait(122 * SECOND);
    assert_eq!(next_syn(&mut t), "a1b2c3d4");
    t.wait(200 * SECOND);
    assert_eq!(next_syn(&mut t), "-");
    t.wait(42 * SECOND);
    assert_eq!(next_syn(&mut t), "a1b2c3d4");
}

#[test]
fn the_pause_doubles_though_each_handshake_succeeds() {
    let mut t = returning_client();
    for option in ["a1b2c3d4", "-"] {
        t.arrive("S. 0 ack=1 mss=1040 tfo=a1b2c3d4");
        t.write(1);
        t.wait(130 * SECOND);
        assert_eq!(next_syn(&mut t), option);
    }
}

#[test]
fn a_new_cookie_or_a_late_answer_is_not_a_failure() {
    let mut t = returning_client();
    t.arrive("S. 0 ack=1 tfo=0102030405060708");
    assert_eq!(next_syn(&mut t), "0102030405060708");

    let mut t = returning_client();
    t.wait(2 * SECOND);
    t.arrive("S. 0 ack=1001");
    assert_eq!(next_syn(&mut t), "a1b2c3d4");
}

#[test]
fn a_cookie_that_was_not_asked_for_is_not_kept() {
    let mut t = returning_client();
    t.wait(2 * SECOND);
    assert_eq!(next_syn(&mut t), "-");
    t.arrive("S. 0 ack=1 tfo=0102030405060708");
    t.wait(121 * SECOND);
    assert_eq!(next_syn(&mut t), "a1b2c3d4");
}

#[test]
fn the_mtu_reported_for_a_syn_holds_for_the_connection() {
    let mut t = returning_client();
    t.icmp(0, IcmpKind::TooBig { mtu: 840 });
    t.expect(&["S 0 tfo=-"]);
    t.exchange("S. 0 ack=1 mss=1040", &[". 1 len=800", "P. 801 len=700"]);
}
