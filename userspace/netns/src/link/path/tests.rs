use super::*;

const MILLISECOND: Duration = Duration::from_millis(1);

/// 1,250 bytes take a millisecond.
fn ten_megabits(delay: Duration, queue_bytes: Option<u64>) -> Path {
    Path::new(Impairment {
        delay,
        bits_per_second: Some(10_000_000),
        queue_bytes,
        ..Impairment::default()
    })
}

#[test]
fn a_burst_leaves_at_the_rate_after_the_delay_and_its_tail_is_dropped() {
    let (mut path, start) = (ten_megabits(50 * MILLISECOND, Some(5_000)), Instant::now());
    for number in 0..8 {
        path.admit(&[number; 1250], start);
    }
    // One is being sent and four are queued.
    for number in 0..5 {
        let due = start + (51 + u32::from(number)) * MILLISECOND;
        assert_eq!(path.next_due(), Some(due));
        assert_eq!(path.take_due(due - MILLISECOND / 100), None);
        assert_eq!(path.take_due(due), Some(vec![number; 1250]));
    }
    assert_eq!(path.next_due(), None);
    assert_eq!((path.counts.delivered, path.counts.overflowed), (5, 3));
    assert_eq!(path.counts.queued_for, (1 + 2 + 3 + 4) * MILLISECOND);
}

#[test]
fn the_default_queue_holds_one_round_trip() {
    let (mut path, start) = (ten_megabits(50 * MILLISECOND, None), Instant::now());
    (0..200).for_each(|_| path.admit(&[0; 1250], start));
    assert_eq!(path.counts.overflowed, 99);
}

#[test]
fn an_idle_bottleneck_saves_up_nothing() {
    let (mut path, start) = (ten_megabits(Duration::ZERO, None), Instant::now());
    path.admit(&[0; 1250], start);
    let later = start + 1000 * MILLISECOND;
    assert!(path.take_due(later).is_some());
    path.admit(&[0; 1250], later);
    assert_eq!(path.next_due(), Some(later + MILLISECOND));
}

#[test]
fn loss_has_the_rate_asked_for_and_spares_arp() {
    let (mut path, now) = (Path::new(Impairment::default()), Instant::now());
    path.impairment.loss = 0.02;
    (0..100_000).for_each(|_| path.admit(&[0; 14], now));
    // Nine standard deviations each way.
    assert!(
        (1600..2400).contains(&path.counts.lost),
        "{:?}",
        path.counts
    );

    let mut arp = [0; 42];
    arp[12..14].copy_from_slice(&[0x08, 0x06]);
    let lost = path.counts.lost;
    path.impairment.loss = 1.0;
    path.admit(&arp, now);
    assert_eq!(path.counts.lost, lost);
}

#[test]
fn the_same_seed_loses_the_same_frames() {
    let losses = |seed| {
        let mut path = Path::new(Impairment::default());
        path.impairment.loss = 0.5;
        path.random = Random::by_count(seed);
        [(); 64].map(|()| {
            path.admit(&[0; 14], Instant::now());
            path.counts.lost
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
        let (mut path, now) = (Path::new(Impairment::default()), Instant::now());
        (path.impairment.loss, path.random) = (0.5, Random::by_segment(1));
        path.admit(&segment(initial, true), now);
        let is_lost = |offset| {
            if has_chatter {
                path.admit(&[0; 14], now);
            }
            let before = path.counts.lost;
            path.admit(&segment(initial.wrapping_add(offset), false), now);
            path.counts.lost > before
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
    let (mut path, start) = (Path::new(Impairment::default()), Instant::now());
    path.impairment = Impairment {
        delay: 10 * MILLISECOND,
        reordering: 1.0,
        marking: 1.0,
        ..Impairment::default()
    };
    path.admit(&segment(1, false), start);
    path.impairment.reordering = 0.0;
    path.admit(&[0; 40], start);
    assert_eq!(path.take_due(start + 10 * MILLISECOND), Some(vec![0; 40]));
    assert_eq!(path.take_due(start + 14 * MILLISECOND), None);
    let marked = path.take_due(start + 15 * MILLISECOND).unwrap();
    let words = marked[14..34].as_chunks().0.iter();
    let sum: u32 = words.map(|word| u32::from(u16::from_be_bytes(*word))).sum();
    assert_eq!((marked[15], sum % 0xffff, path.counts.marked), (3, 0, 1));
}
