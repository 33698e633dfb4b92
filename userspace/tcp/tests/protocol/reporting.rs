//! What a receiver's ACKs report, when they leave, and what draws none.

use crate::harness::*;

fn sacking() -> Test {
    Test::new().establish("mss=1000 sackok")
}

#[test]
fn every_duplicate_of_a_batch_is_reported() {
    let mut t = sacking();
    t.exchange(". 1 ack=1 len=100", &[". 1"]);
    let batch = [1, 11, 51].map(|seq| t.frame(&format!(". {seq} ack=1 len=10")));
    t.deliver(&batch);
    t.expect(&[". 1 sack=1:21", ". 1 sack=51:61"]);
}

#[test]
fn a_duplicate_beyond_a_gap_is_followed_by_its_block() {
    let mut t = sacking();
    t.exchange(". 101 ack=1 len=50", &[". 1"]);
    t.deliver(&[t.frame(". 111 ack=1 len=10"), t.frame(". 201 ack=1 len=10")]);
    t.expect(&[". 1 sack=111:121,101:151,201:211"]);
    t.exchange(". 91 ack=1 len=130", &[". 1 sack=101:151,91:221"]);
}

#[test]
fn an_early_fin_is_a_number_in_a_block_but_never_a_byte() {
    let mut t = sacking();
    t.exchange("F. 31 ack=1", &[". 1 ack=1 sack=31:32"]);
    t.exchange(". 11 ack=1 len=5", &[". 1 sack=11:16,31:32"]);
    t.exchange(". 21 ack=1 len=10", &[". 1 sack=21:32,11:16"]);
    t.exchange("F. 21 ack=1 len=10", &[". 1 sack=21:32,21:32,11:16"]);
    t.exchange(". 1 ack=1 len=20", &[". 1 ack=32 sack=11:16"]);
    t.assert_received(30);
    assert_eq!(t.state(), State::CloseWait);
}

#[test]
fn a_reset_is_challenged_only_if_its_own_number_is_in_the_window() {
    for is_half_open in [false, true] {
        let mut t = Test::new();
        t.listen();
        t.exchange("S 0", &["S. 0"]);
        if !is_half_open {
            t.arrive(". 1 ack=1");
        }
        for outside in ["R 65536", "R 0", "R 0 len=5"] {
            t.exchange(outside, &[]);
        }
        t.exchange("R 65535", &[". 1 ack=1"]);
    }
}

#[test]
fn a_second_segment_of_any_usual_size_is_acknowledged_and_a_second_keystroke_is_not() {
    for (len, expected) in [(256, &[". 1"][..]), (700, &[". 1"]), (10, &[])] {
        let mut t = Test::new().establish("mss=1460");
        for seq in 1..=16 {
            t.exchange(&format!(". {seq} ack=1 len=1"), &[". 1"]);
        }
        t.exchange(&format!(". 17 ack=1 len={len}"), &[]);
        t.exchange(&format!(". {} ack=1 len={len}", 17 + len), expected);
    }
}

const LONG_IDLE: Duration = Duration::from_secs(26 * 24 * 3600);
const LATER: u32 = 2_246_400_000;

#[test]
fn an_expired_ts_recent_is_renewed_by_the_first_segment_in_order_and_paws_resumes() {
    let mut t = Test::new().establish("ts=1");
    t.wait(LONG_IDLE);
    t.exchange(
        &format!(". 11 ack=1 len=10 ts={}", LATER + 5),
        &[". 1 ack=1"],
    );
    t.exchange(
        &format!(". 1 ack=1 len=10 ts={LATER}"),
        &[&format!(". 1 ack=21 echo={LATER}")],
    );
    t.exchange(
        &format!(". 21 ack=1 len=10 ts={}", LATER - 5),
        &[". 1 ack=21"],
    );
}

#[test]
fn keepalive_that_is_turned_on_late_does_not_renew_an_expired_ts_recent() {
    let mut t = Test::new().establish("ts=1");
    t.wait(LONG_IDLE);
    let options = SocketOptions {
        keepalive: Some(Keepalive::default()),
        ..t.options
    };
    t.conn().set_options(options);
    t.expect(&[". 0"]);
    t.exchange(&format!(". 1 ack=1 len=10 ts={LATER}"), &[". 1 ack=11"]);
}
