use std::cell::Cell;
use std::rc::Rc;

use crate::harness::*;

fn stateless() -> Test {
    let mut t = Test::with(|config| config.syn_cookies = SynCookies::Always);
    t.listen();
    t
}

/// Sends a SYN, and makes the cookie the origin of our numbers. Returns our timestamp.
fn get_cookie(t: &mut Test, syn: &str) -> String {
    t.origins.0 = Seq(0);
    t.arrive(syn);
    let syn_ack = t.sent().remove(0);
    assert_eq!((&syn_ack["flags"][..], &syn_ack["ack"][..]), ("S.", "1"));
    t.origins.0 = Seq(syn_ack["seq"].parse().unwrap());
    syn_ack["ts"].clone()
}

#[test]
fn a_cookie_keeps_mss_scale_and_sack_without_timestamps() {
    for (offer, mss) in [
        ("mss=536", 536),
        ("mss=1200", 1200),
        ("mss=1399", 1300),
        ("mss=1400", 1400),
        ("mss=8960", 8960),
        ("", 536),
    ] {
        let mut t = stateless();
        t.engine.set_link(LinkProperties {
            mtu: 9000,
            ..LinkProperties::default()
        });
        get_cookie(&mut t, &format!("SEW 0 {offer} ws=8 sackok"));
        assert_eq!(t.engine.usage(), Usage::default());
        t.exchange(". 1 ack=1 win=100 len=1", &[". 1 ack=2 win=1024 ts=-"]);
        let status = t.status();
        assert_eq!(
            (status.mss, status.send_window, status.sack, status.ecn),
            (mss, 25_600, true, false)
        );
    }
}

#[test]
fn timestamps_go_on_from_a_cookie_s_syn_ack() {
    let mut t = Test {
        flow: ipv6(),
        ..stateless()
    };
    let stamp = get_cookie(&mut t, "S 0 ts=7");
    t.exchange(
        &format!(". 1 ack=1 len=1 ts=8 echo={stamp}"),
        &[&format!(". 1 ts={stamp} echo=8")],
    );
    assert!(!t.status().sack);
}

#[test]
fn a_cookie_s_timestamp_follows_the_same_clock_as_any_other() {
    let mut stateful = Test::new();
    stateful.listen();
    let first: u32 = get_cookie(&mut stateful, "S 0 ts=7").parse().unwrap();
    let mut t = stateless();
    t.flow.remote_port += 1;
    t.wait(SECOND);
    assert_eq!(get_cookie(&mut t, "S 0 ts=7"), (first + 1000).to_string());
}

#[test]
fn a_stream_never_starts_without_its_first_bytes() {
    for lost in 1..=3 {
        let mut t = stateless();
        get_cookie(&mut t, "S 0 mss=1460");
        t.exchange(&format!(". {} ack=1 len=9", 1 + lost), &["R 1"]);
        assert!(t.app.events.is_empty());

        // With timestamps the segment is known for what it is, and the client can go on.
        let stamps = format!("ts=2 echo={}", get_cookie(&mut t, "S 0 mss=1460 ts=1"));
        t.exchange(&format!(". {} ack=1 len=9 {stamps}", 1 + lost), &[]);
        t.arrive(&format!(". 1 ack=1 len={} {stamps}", lost + 9));
        t.assert_received(lost + 9);
    }
}

#[test]
fn a_cookie_with_a_reset_a_changed_bit_or_another_port_opens_nothing() {
    let mut t = stateless();
    get_cookie(&mut t, "S 0 mss=1460 ws=7 sackok");
    t.exchange("R. 1 ack=1", &[]);
    t.arrive("S. 1 ack=1");
    let cookie = t.origins.0;
    for bit in 0..32 {
        t.origins.0 = Seq(cookie.0 ^ 1 << bit);
        t.arrive(". 1 ack=1");
    }
    (t.origins.0, t.flow.remote_port) = (cookie, 9);
    t.arrive(". 1 ack=1");
    assert_eq!(t.engine.usage(), Usage::default());
}

#[test]
fn a_late_duplicate_does_not_open_an_ended_connection_again() {
    let mut t = stateless();
    get_cookie(&mut t, "S 0");
    t.arrive(". 1 ack=1 len=5");
    t.conn().abort();
    t.sent();
    t.exchange(". 1 ack=1 len=5", &["R 1"]);
    t.assert_received(5);
}

#[test]
fn a_cookie_survives_one_rotation_and_then_expires() {
    for (seconds, is_valid) in [(127, true), (128, false), (192, false)] {
        let mut t = stateless();
        get_cookie(&mut t, "S 0");
        t.wait(seconds * SECOND);
        t.arrive(". 1 ack=1");
        assert_eq!(t.state() == State::Established, is_valid);
    }
}

#[test]
fn auto_uses_cookies_only_when_the_table_is_full_and_never_drops_instead() {
    for (mode, cookies) in [(SynCookies::Auto, 2), (SynCookies::Never, 0)] {
        let mut t = Test::with(|config| (config.syn_cookies, config.max_half_open) = (mode, 3));
        t.listen();
        for port in 1..=5 {
            t.flow.remote_port = port;
            t.arrive("S 0");
        }
        assert_eq!(
            (t.engine.usage().half_open, t.count(Counter::CookiesSent)),
            (3, cookies)
        );
        assert_eq!(t.dropped(Discard::HalfOpenFull), 2 - cookies);
    }
}

#[test]
fn a_cookie_made_elsewhere_ends_time_wait() {
    let mut t = Test::new().establish("");
    t.conn().release();
    t.poll();
    t.arrive("F. 1 ack=2");
    let mut elsewhere = Test {
        origins: (Seq(0), Seq(5000)),
        ..stateless()
    };
    get_cookie(&mut elsewhere, "S 0");
    t.origins = elsewhere.origins;
    t.arrive(". 1 ack=1 len=3");
    t.assert_received(3);
}

/// The last epoch in which any engine that shares this has sent a cookie.
#[derive(Clone, Default)]
struct SharedEpochs(Rc<Cell<Option<u64>>>);

impl CookieSenders for SharedEpochs {
    fn is_program_answering(&self) -> bool {
        false
    }

    fn note_sent(&mut self, epoch: u64) {
        self.0.set(Some(epoch));
    }

    fn may_have_sent(&mut self, epoch: u64) -> bool {
        self.0.get() >= Some(epoch)
    }
}

/// A cookie from an engine that does not share the epochs stands for a lucky guess.
#[test]
fn a_cookie_is_checked_only_while_one_that_was_sent_could_be_good() {
    for (is_told, seconds_since_sent, opens) in [
        (false, None, true),
        (true, None, false),
        (true, Some(0), true),
        (true, Some(128), false),
    ] {
        let (mut t, mut other_worker, mut guesser) = (Test::new(), stateless(), stateless());
        t.listen();
        let ledger = SharedEpochs::default();
        other_worker
            .engine
            .set_cookie_senders(Box::new(ledger.clone()));
        if is_told {
            t.engine.set_cookie_senders(Box::new(ledger));
        }
        if let Some(seconds) = seconds_since_sent {
            get_cookie(&mut other_worker, "S 0");
            t.wait(seconds * SECOND);
            guesser.wait(seconds * SECOND);
        }
        get_cookie(&mut guesser, "S 0");
        t.origins = guesser.origins;
        t.exchange(". 1 ack=1", if opens { &[] } else { &["R 1"] });
        assert_eq!(t.state() == State::Established, opens);
    }
}
