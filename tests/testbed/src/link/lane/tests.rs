use super::*;

const MILLISECOND: Duration = Duration::from_millis(1);

/// 1,250 bytes take a millisecond.
fn ten_megabits(delay: Duration, queue_bytes: Option<u64>) -> Lane {
    Lane::new(Impairment {
        delay,
        bits_per_second: Some(10_000_000),
        queue_bytes,
        ..Impairment::default()
    })
}

#[test]
fn a_burst_leaves_at_the_rate_after_the_delay_and_its_tail_is_dropped() {
    let (mut lane, start) = (ten_megabits(50 * MILLISECOND, Some(5_000)), Instant::now());
    for number in 0..8 {
        lane.admit(&[number; 1250], start);
    }
    // One is being sent and four are queued.
    for number in 0..5 {
        let due = start + (51 + u32::from(number)) * MILLISECOND;
        assert_eq!(lane.next_due(), Some(due));
        assert_eq!(lane.take_due(due - MILLISECOND / 100), None);
        assert_eq!(lane.take_due(due), Some(vec![number; 1250]));
    }
    assert_eq!(lane.next_due(), None);
    assert_eq!((lane.counts.delivered, lane.counts.overflowed), (5, 3));
    assert_eq!(lane.counts.queued_for, (1 + 2 + 3 + 4) * MILLISECOND);
}

#[test]
fn the_default_queue_holds_one_round_trip() {
    let (mut lane, start) = (ten_megabits(50 * MILLISECOND, None), Instant::now());
    (0..200).for_each(|_| lane.admit(&[0; 1250], start));
    assert_eq!(lane.counts.overflowed, 99);
}

#[test]
fn an_idle_bottleneck_saves_up_nothing() {
    let (mut lane, start) = (ten_megabits(Duration::ZERO, None), Instant::now());
    lane.admit(&[0; 1250], start);
    let later = start + 1000 * MILLISECOND;
    assert!(lane.take_due(later).is_some());
    lane.admit(&[0; 1250], later);
    assert_eq!(lane.next_due(), Some(later + MILLISECOND));
}

#[test]
fn loss_has_the_rate_asked_for_and_spares_arp() {
    let (mut lane, now) = (Lane::new(Impairment::default()), Instant::now());
    lane.impairment.loss = 0.02;
    (0..100_000).for_each(|_| lane.admit(&[0; 14], now));
    // Nine standard deviations each way.
    assert!(
        (1600..2400).contains(&lane.counts.lost),
        "{:?}",
        lane.counts
    );

    let mut arp = [0; 42];
    arp[12..14].copy_from_slice(&[0x08, 0x06]);
    let lost = lane.counts.lost;
    lane.impairment.loss = 1.0;
    lane.admit(&arp, now);
    assert_eq!(lane.counts.lost, lost);
}

#[test]
fn the_same_seed_loses_the_same_frames() {
    let losses = |seed| {
        let mut lane = Lane::new(Impairment::default());
        lane.impairment.loss = 0.5;
        lane.fate = Fate::by_count(seed);
        [(); 64].map(|()| {
            lane.admit(&[0; 14], Instant::now());
            lane.counts.lost
        })
    };
    assert_eq!(losses(1), losses(1));
    assert_ne!(losses(1), losses(2));
}

/// An ECN-capable segment with a right IP checksum: a SYN, or else a byte of data.
fn segment(seq: u32, is_syn: bool) -> Vec<u8> {
    let ip = [
        0x45, 2, 0, 41, 0, 0, 0, 0, 64, 6, 0x66, 0xcb, 10, 0, 0, 1, 10, 0, 0, 2,
    ];
    let tcp = [
        0,
        0,
        0,
        0,
        0x50,
        if is_syn { 2 } else { 0x10 },
        0,
        0,
        0,
        0,
        0,
        0,
        7,
    ];
    [
        &[0; 12][..],
        &[8, 0],
        &ip,
        &[0, 80, 0, 81],
        &seq.to_be_bytes(),
        &tcp,
    ]
    .concat()
}

#[test]
fn by_segment_two_senders_lose_the_same_bytes() {
    let losses = |initial: u32, has_chatter: bool| {
        let (mut lane, now) = (Lane::new(Impairment::default()), Instant::now());
        (lane.impairment.loss, lane.fate) = (0.5, Fate::by_segment(1));
        lane.admit(&segment(initial, true), now);
        let is_lost = |offset| {
            if has_chatter {
                lane.admit(&[0; 14], now);
            }
            let before = lane.counts.lost;
            lane.admit(&segment(initial.wrapping_add(offset), false), now);
            lane.counts.lost > before
        };
        (1..=64).chain(1..=64).map(is_lost).collect::<Vec<_>>()
    };
    let first = losses(5, false);
    assert_eq!(first, losses(u32::MAX - 9, true));
    assert_ne!(
        first[..64],
        first[64..],
        "a second try has a fate of its own"
    );
}

#[test]
fn a_mark_keeps_the_checksum_right_and_a_frame_that_is_held_back_is_overtaken() {
    let (mut lane, start) = (Lane::new(Impairment::default()), Instant::now());
    lane.impairment = Impairment {
        delay: 10 * MILLISECOND,
        reordering: 1.0,
        marking: 1.0,
        ..Impairment::default()
    };
    lane.admit(&segment(1, false), start);
    lane.impairment.reordering = 0.0;
    lane.admit(&[0; 40], start);
    assert_eq!(lane.take_due(start + 10 * MILLISECOND), Some(vec![0; 40]));
    assert_eq!(lane.take_due(start + 14 * MILLISECOND), None);
    let marked = lane.take_due(start + 15 * MILLISECOND).unwrap();
    let words = marked[14..34].as_chunks().0.iter();
    let sum: u32 = words.map(|word| u32::from(u16::from_be_bytes(*word))).sum();
    assert_eq!((marked[15], sum % 0xffff, lane.counts.marked), (3, 0, 1));
}
