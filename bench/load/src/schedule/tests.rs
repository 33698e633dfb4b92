use super::*;

const SECOND: Duration = Duration::from_secs(1);

fn lasting(duration: Duration) -> Bounds {
    let (duration, requests) = (Some(duration), None);
    Bounds { duration, requests }
}

#[test]
fn the_workers_schedules_hold_exactly_the_requests_that_were_asked_for() {
    let origin = Instant::now();
    for (rate, seconds, expected) in [(8000.0, 2.0, 16_000), (10.0, 0.7, 7), (0.1, 1.0, 1)] {
        let length = SECOND.mul_f64(seconds);
        let mut total = 0;
        for share in [0.0..3.0 / 7.0, 3.0 / 7.0..1.0, 1.0..1.0] {
            let mut schedule = Schedule::new(origin, rate, share, lasting(length), 16);
            let (missed, mut taken) = (schedule.missed(origin + length), 0);
            while let Some(due) = schedule.due() {
                let (count, first) = schedule.take();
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
    let mut schedule = Schedule::new(origin, 100.0, 0.0..1.0, Bounds::default(), 4);
    assert_eq!(schedule.take(), (4, origin));
    assert_eq!(schedule.missed(origin + SECOND / 50), 0);
    assert_eq!(schedule.missed(origin + SECOND), 97);
    assert_eq!(schedule.due(), Some(origin + SECOND / 25));
}

#[test]
fn the_workers_take_turns() {
    let origin = Instant::now();
    let mut millis = Vec::new();
    for share in [0.0..0.25, 0.25..0.5, 0.5..0.75, 0.75..1.0] {
        let mut schedule = Schedule::new(origin, 100.0, share, lasting(SECOND), 5);
        while schedule.due().is_some() {
            millis.push((schedule.take().1 - origin).as_millis());
        }
    }
    millis.sort_unstable();
    assert_eq!(millis, Vec::from_iter((0..1000).step_by(50)));
}
