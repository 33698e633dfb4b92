use super::*;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn the_workers_schedules_hold_exactly_the_requests_that_were_asked_for() {
    let origin = Instant::now();
    for (rate, seconds, expected) in [(8000.0, 2.0, 16_000), (10.0, 0.7, 7), (0.1, 1.0, 1)] {
        let length = SECOND.mul_f64(seconds);
        let mut total = 0;
        for share in [0.0..3.0 / 7.0, 3.0 / 7.0..1.0, 1.0..1.0] {
            let mut schedule = Schedule::new(origin, rate, share, Some(length));
            let (missed, mut taken) = (schedule.missed(origin + length), 0);
            while let Some(due) = schedule.due() {
                let (count, first) = schedule.take(16);
                assert!(first == due && due < origin + length);
                taken += u64::from(count);
            }
            assert_eq!(taken, missed);
            total += taken;
        }
        assert_eq!(total, expected);
    }
}

#[test]
fn what_is_not_taken_in_time_is_missed_and_keeps_its_time() {
    let origin = Instant::now();
    let mut schedule = Schedule::new(origin, 100.0, 0.0..1.0, None);
    assert_eq!(schedule.take(4), (4, origin));
    assert_eq!(schedule.missed(origin + SECOND / 50), 0);
    assert_eq!(schedule.missed(origin + SECOND), 97);
    assert_eq!(schedule.due(), Some(origin + SECOND / 25));
}
