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
        lane.reseed(seed, "one way");
        [(); 64].map(|()| {
            lane.admit(&[0; 14], Instant::now());
            lane.counts.lost
        })
    };
    assert_eq!(losses(1), losses(1));
    assert_ne!(losses(1), losses(2));
}
