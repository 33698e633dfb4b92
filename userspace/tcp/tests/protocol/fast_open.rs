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
fn a_retried_syn_is_a_plain_one() {
    returning_client().expect_after(1000, &["S 0 tfo=-"]);
}

#[test]
fn it_is_off_by_default() {
    let mut t = Test::new();
    t.connect();
    t.write(5);
    t.expect(&["S 0 tfo=-"]);
}
