//! TCP-MD5. The digest itself is tested against Linux, in the library's tests.

use shunt_wire::{Checksums, Packet, md5, parse};

use crate::harness::*;

const KEY: &[u8] = b"right";

fn keyed_with(adjust: impl FnOnce(&mut Config)) -> Test {
    Test::with(|config| {
        let keys = &mut config.md5_keys;
        keys.insert([192, 0, 2, 0].into(), 24, b"wider");
        keys.insert([192, 0, 2, 0].into(), 30, KEY);
        keys.insert([0; 16].into(), 0, KEY);
        adjust(config);
    })
}

fn signed_frame(t: &Test, text: &str, key: &[u8]) -> Vec<u8> {
    let mut frame = t.frame(text);
    let Ok(Packet::Tcp(segment)) = parse(&frame, Checksums::Verify) else {
        unreachable!();
    };
    // Without the link's padding.
    let len = segment.payload.as_ptr_range().end.addr() - frame.as_ptr().addr();
    frame.resize(len + usize::from(md5::SPACE), 0);
    md5::sign(&mut frame, len, key);
    frame
}

/// Exactly these have been sent, each with the right signature.
#[track_caller]
fn expect_signed(t: &mut Test, expected: &[&str]) -> Vec<crate::notation::Fields> {
    t.poll();
    for frame in &t.wire.frames {
        let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::Verify) else {
            panic!("the engine sent a bad frame");
        };
        assert!(md5::verify(frame, &segment, KEY), "{segment:?}");
    }
    t.expect(expected)
}

#[track_caller]
fn exchange(t: &mut Test, text: &str, expected: &[&str]) -> Vec<crate::notation::Fields> {
    t.deliver(&[signed_frame(t, text, KEY)]);
    expect_signed(t, expected)
}

/// The segment has no effect without a signature, with another key's, or when it is altered.
#[track_caller]
fn assert_needs_key(t: &mut Test, text: &str) {
    let before = |t: &Test| (t.state(), t.engine.usage(), t.app.received.len());
    let drops = |t: &Test| [Discard::Md5Missing, Discard::Md5Mismatch].map(|why| t.dropped(why));
    let (state, [missing, mismatched]) = (before(t), drops(t));
    // Two words change places, so the checksum stays right: the window and the urgent pointer.
    let mut altered = signed_frame(t, text, KEY);
    let window = 14 + usize::from(t.flow.header_overhead()) - 6;
    (0..2).for_each(|byte| altered.swap(window + byte, window + 4 + byte));
    t.deliver(&[t.frame(text), signed_frame(t, text, b"wider"), altered]);
    t.expect(&[]);
    assert_eq!(before(t), state);
    assert_eq!(drops(t), [missing + 1, mismatched + 2]);
}

fn established(syn: &str) -> Test {
    let mut t = keyed_with(|_| ());
    t.listen();
    exchange(&mut t, &format!("S 0 {syn}"), &["S. 0 ack=1"]);
    t.wait(RTT);
    exchange(&mut t, ". 1 ack=1", &[]);
    t
}

#[test]
fn every_state_takes_only_signed_segments_and_sends_only_those() {
    for (flow, vlan) in [(Test::new().flow, ""), (ipv6(), "vlan=5")] {
        let mut t = Test {
            flow,
            ..keyed_with(|_| ())
        };
        let step = |t: &mut Test, text: &str, expected: &[&str]| {
            let text = format!("{text} {vlan}");
            assert_needs_key(t, &text);
            exchange(t, &text, expected);
        };
        step(&mut t, "S 0", &["R. 0 ack=1"]);
        t.listen();
        step(&mut t, ". 1 ack=77", &["R 77"]);
        step(&mut t, "S 0", &["S. 0 ack=1"]);
        assert_needs_key(&mut t, "R 1");
        step(&mut t, ". 1 ack=1", &[]);
        assert_needs_key(&mut t, "R 1");
        // Without its signature, this is a segment that header prediction takes.
        step(&mut t, "P. 1 ack=1 len=3", &[". 1 ack=4"]);
        t.assert_received(3);
        t.write(5);
        expect_signed(&mut t, &["P. 1 len=5"]);
        t.conn().release();
        expect_signed(&mut t, &["F. 6"]);
        step(&mut t, "F. 4 ack=7", &[". 7 ack=5"]);
        assert_eq!(t.state(), State::TimeWait);
        step(&mut t, "F. 4 ack=7", &[". 7 ack=5"]);
        assert_needs_key(&mut t, "S 100000");
    }
}

#[test]
fn an_active_open_offers_neither_timestamps_nor_fast_open() {
    let mut t = keyed_with(|_| ());
    t.options.fast_open = true;
    t.connect();
    t.write(5);
    expect_signed(&mut t, &["S 0 mss=1460 sackok ts=- tfo=-"]);
    assert_needs_key(&mut t, "R. 0 ack=1");
    assert_needs_key(&mut t, "S. 0 ack=1");
    exchange(&mut t, "S. 0 ack=1", &["P. 1 ack=1 len=5"]);
    t.conn().abort();
    expect_signed(&mut t, &["R. 6"]);
}

#[test]
fn a_listener_grants_no_fast_open_cookie() {
    let mut t = keyed_with(|_| ());
    t.options.fast_open = true;
    t.listen();
    exchange(&mut t, "S 0 mss=1460 ws=7 sackok tfo=", &["S. 0 tfo=-"]);
}

#[test]
fn sack_leaves_no_room_for_timestamps_and_only_for_two_blocks() {
    let mut t = established("mss=1460 sackok ts=1");
    assert_eq!((t.status().sack, t.status().timestamps), (true, false));
    exchange(&mut t, ". 11 ack=1 len=1", &[". 1 sack=11:12"]);
    exchange(&mut t, ". 21 ack=1 len=1", &[". 1 sack=21:22,11:12"]);
    exchange(&mut t, ". 31 ack=1 len=1", &[". 1 sack=31:32,21:22"]);
    t.write(1421);
    expect_signed(&mut t, &[". 1 len=1420 size=1514", "P. 1421 len=1"]);

    let mut t = established("mss=1460 ts=1");
    t.write(1428);
    let sent = expect_signed(&mut t, &["P. 1 len=1428 size=1514"]);
    assert_ne!(sent[0]["ts"], "-");
}

#[test]
fn bulk_data_is_signed_a_frame_at_a_time_and_follows_the_path_mtu() {
    let mut t = established("mss=1460 sackok");
    t.wire.offload = Some(Offload::Sent);
    let frames = |len: usize, count: usize| {
        let flags = |index| if index + 1 == count { "P." } else { "." };
        let text = |index| format!("{} {} len={len}", flags(index), 1 + index * len);
        Vec::from_iter((0..count).map(text))
    };
    t.write(5 * 1440);
    let large = frames(1440, 5);
    expect_signed(&mut t, &Vec::from_iter(large.iter().map(String::as_str)));
    assert_eq!(t.wire.offloaded, []);

    // An ICMP error has no signature. It must quote a number in flight, and ends no connection.
    t.icmp(1, IcmpKind::Refused);
    t.icmp(1, IcmpKind::TooBig { mtu: 1260 });
    let small = frames(1200, 6);
    expect_signed(&mut t, &Vec::from_iter(small.iter().map(String::as_str)));
}

#[test]
fn a_cookie_is_sent_and_redeemed_only_with_the_key() {
    let mut t = keyed_with(|config| config.syn_cookies = SynCookies::Always);
    t.listen();
    assert_needs_key(&mut t, "S 0");
    t.deliver(&[signed_frame(&t, "S 0 mss=1460 sackok", KEY)]);
    let Ok(Packet::Tcp(syn_ack)) = parse(&t.wire.frames[0], Checksums::Verify) else {
        unreachable!();
    };
    t.origins.0 = syn_ack.header.seq;
    expect_signed(&mut t, &["S. 0 ack=1 sackok"]);
    assert_needs_key(&mut t, ". 1 ack=1");
    // Timestamps that were never agreed must not take the room of SACK blocks.
    exchange(&mut t, ". 1 ack=1 ts=1", &[]);
    assert_eq!((t.status().mss, t.status().timestamps), (1440, false));
}

#[test]
fn a_peer_without_a_key_must_not_sign() {
    for t in [keyed_with(|_| ()), Test::new()] {
        let flow = flow("192.0.2.1:80", "198.51.100.1:40000");
        let mut t = Test { flow, ..t };
        t.listen();
        exchange(&mut t, "S 0 mss=1460", &[]);
        assert_eq!(t.dropped(Discard::Md5Unexpected), 1);
        t.handshake("mss=1460");
        t.write(1460);
        t.expect(&["P. 1 len=1460"]);
    }
}
