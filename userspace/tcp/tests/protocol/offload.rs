use crate::harness::*;

fn offloading(mut t: Test, syn: &str) -> Test {
    t.wire.offload = Some(Offload::Sent);
    t.establish(syn)
}

/// Returns the large segments since the last call.
fn offloaded(t: &mut Test) -> Vec<(usize, bool)> {
    t.poll();
    std::mem::take(&mut t.wire.offloaded)
}

/// One poll, as a connection that waits for the egress is always due.
fn frames_of_one_turn(t: &mut Test) -> usize {
    t.engine.poll(t.now, &mut t.app, &mut t.wire);
    t.wire.frames.len()
}

#[test]
fn a_long_reply_and_its_fin_are_one_segment_and_a_short_one_is_frames() {
    with_each_isn(|t| {
        let mut t = offloading(t, "mss=1000");
        t.write(3000);
        assert_eq!(offloaded(&mut t), []);
        assert_eq!(t.sent().len(), 3);
        t.arrive(". 1 ack=3001");

        let shared = bytes::Bytes::from(stream(3004, 3001));
        t.write(3);
        assert_eq!(t.conn().send_shared(&shared), Ok(3001));
        t.conn().release();
        assert_eq!(offloaded(&mut t), [(4, false)]);
        t.expect(&[
            ". 3001 len=1000",
            ". 4001 len=1000",
            ". 5001 len=1000",
            "FP. 6001 len=4",
        ]);
        assert_eq!(t.count(Counter::SegmentsOut), 1 + 3 + 4);
        assert_eq!(t.count(Counter::BytesOut), 6004);
    });
}

#[test]
fn the_windows_and_nagles_rule_bound_a_large_segment() {
    for (syn, nodelay, len, frames) in [
        ("mss=1000", true, 50_000, 10),
        ("mss=1000 win=6500", true, 50_000, 6),
        ("mss=1000", true, 5500, 6),
        ("mss=1000", false, 5500, 5),
    ] {
        let mut t = Test::new();
        t.options.nodelay = nodelay;
        let mut t = offloading(t, syn);
        t.write(len);
        assert_eq!(offloaded(&mut t), [(frames, false)], "{syn}");
    }
}

/// Each millisecond's frames in a transfer whose 300th segment is lost once.
fn timeline(offload: Option<Offload>, congestion: Congestion) -> (Vec<Vec<u32>>, usize) {
    const TRIP: usize = 10;
    let mut t = Test::with(|config| (config.pacing, config.unpaced_bytes) = (true, 25_000));
    (t.wire.offload, t.options.congestion) = (offload, congestion);
    t.options.send_buffer = Some(1 << 20);
    t.listen();
    t.exchange("S 0 mss=1000 ws=7", &["S. 0"]);
    t.wait(TRIP as u32 * MS);
    t.arrive(". 1 ack=1");
    t.write(900_500);
    let (mut sent, mut arrived, mut next) = (Vec::<Vec<u32>>::new(), Vec::new(), 1);
    let mut to_lose = Some(299_001);
    while next < 900_500 {
        let mut acks = Vec::new();
        for seq in sent.len().checked_sub(TRIP).map_or(&[][..], |at| &sent[at]) {
            if to_lose.take_if(|lost| lost == seq).is_none() {
                arrived.push(*seq);
                while arrived.contains(&next) {
                    next = 900_501.min(next + 1000);
                }
                acks.push(t.frame(&format!(". 1 ack={next}")));
            }
        }
        t.deliver(&acks);
        t.wait(MS);
        sent.push(t.sent_numbers());
    }
    assert!(t.count(Counter::Retransmits) > 0);
    (sent, t.wire.offloaded.len())
}

#[test]
fn the_wire_gets_the_same_frames_at_the_same_times() {
    for congestion in [Congestion::Cubic, Congestion::Bbr] {
        let (plain, _) = timeline(None, congestion);
        let (offloaded, large_segments) = timeline(Some(Offload::Sent), congestion);
        assert!(large_segments > 10, "{large_segments}");
        assert_eq!(offloaded, plain, "{congestion:?}");
        assert_eq!(timeline(Some(Offload::Refused), congestion).0, plain);
    }
}

#[test]
fn a_large_segment_says_when_it_follows_frames() {
    let mut t = offloading(Test::new(), "mss=1000");
    t.write(4000);
    assert_eq!(offloaded(&mut t), [(4, false)]);
    t.write(4000);
    assert_eq!(offloaded(&mut t), [(4, false)]);
    t.arrive(". 1 ack=8001");
    t.write(10);
    assert_eq!(offloaded(&mut t), []);
    t.write(4000);
    assert_eq!(offloaded(&mut t), [(4, true)]);
}

#[test]
fn data_acks_and_retransmissions_stay_behind_a_large_segment_until_it_has_left() {
    let mut t = offloading(Test::new(), "mss=1000");
    t.wire.holds_offloaded = true;
    t.write(4000);
    assert_eq!(t.sent().len(), 4);
    t.write(10);
    t.expect(&["P. 4001 len=10"]);
    t.exchange("F. 1 ack=1", &[". 4011 ack=2 len=0"]);
    t.expect_eventually(&[". 1 len=1000"]);
    let sizes: Vec<_> = offloaded(&mut t).iter().map(|sent| sent.0).collect();
    assert_eq!(sizes, [4, 1, 1, 1]);

    t.wire.holds_offloaded = false;
    t.expect_eventually(&[". 1 len=1000"]);
    assert_eq!(offloaded(&mut t), []);
}

#[test]
fn after_a_refusal_frames_wait_only_for_what_was_offloaded() {
    let mut t = offloading(Test::new(), "mss=1000");
    t.write(4000);
    t.sent();
    t.write(4000);
    for answer in [Offload::Full, Offload::Refused] {
        (t.wire.offload, t.wire.holds_offloaded) = (Some(answer), true);
        assert_eq!(frames_of_one_turn(&mut t), 0);
    }
    t.wire.holds_offloaded = false;
    assert_eq!(t.sent_numbers(), [4001, 5001, 6001, 7001]);
    assert_eq!(t.count(Counter::Retransmits), 0);
}

#[test]
fn connections_take_turns_at_a_device_that_is_full() {
    let mut t = offloading(Test::new(), "mss=1000 ws=7");
    // The window grows to more than one large segment.
    for round in 1..=4 {
        t.write(5000 << round);
        t.sent();
        t.arrive(&format!(". 1 ack={}", t.written));
    }
    let heavy = t.app.id.unwrap();
    t.flow.remote_port += 1;
    t.handshake("mss=1000");
    t.poll();
    let mut conn = t.engine.connection(heavy, t.now).unwrap();
    assert_eq!(conn.send(&[0; 100_000]), Ok(100_000));
    t.write(5000);

    t.wire.offloaded.clear();
    t.wire.fills_up = true;
    for _ in 0..2 {
        t.wire.offload = Some(Offload::Sent);
        frames_of_one_turn(&mut t);
    }
    assert!(t.wire.offloaded[0].0 >= 32);
    assert_eq!(t.wire.offloaded[1].0, 5);
}

#[test]
fn bbr_paces_its_restart_with_large_segments_too() {
    let first_burst = |offload| {
        let mut t = Test::with(|config| config.pacing = true);
        (t.wire.offload, t.options.congestion) = (offload, Congestion::Bbr);
        let mut t = t.establish("mss=1000");
        for _ in 0..5 {
            t.write(10_000);
            t.wait(RTT);
            t.arrive(&format!(". 1 ack={}", t.written));
        }
        t.wait(10 * SECOND);
        t.sent();
        t.write(40_000);
        t.sent().len()
    };
    assert!(first_burst(None) < 10);
    assert_eq!(first_burst(Some(Offload::Sent)), first_burst(None));
}

#[test]
fn a_run_is_not_summed_for_a_nic_that_computes_checksums() {
    let mut t = Test::new().establish("mss=1000");
    t.wire.unsummed = Some(0);
    t.write(3500);
    t.expect(&[
        ". 1 len=1000",
        ". 1001 len=1000",
        ". 2001 len=1000",
        "P. 3001 len=500",
    ]);
    assert_eq!(t.wire.unsummed, Some(3));
}
