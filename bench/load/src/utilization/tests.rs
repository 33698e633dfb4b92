use super::*;

#[test]
fn spinning_and_sleeping_are_not_work() {
    let start = Instant::now();
    let at = |micros| start + Duration::from_micros(micros);
    let mut turn_timer = TurnTimer::new(start);
    turn_timer.has_worked = true;
    // A turn of 3 µs with an event, a long one without, and then spinning.
    for micros in [0, 3, 4].into_iter().chain(54..30_000) {
        turn_timer.turn(at(micros), None);
    }
    assert_eq!(turn_timer.deadline(), None);
    turn_timer.turn(at(900_000), Some(at(899_990)));
    assert_eq!(turn_timer.utilization.busy, Duration::from_micros(53));
    assert_eq!(turn_timer.utilization.late, Duration::ZERO);
}

#[test]
fn only_the_time_in_which_a_request_could_have_gone_is_late() {
    let start = Instant::now();
    let at = |millis| start + Duration::from_millis(millis);
    let mut turn_timer = TurnTimer::new(start);
    // It was due long before a connection was free for it, which is the server's doing.
    turn_timer.turn(at(100), None);
    turn_timer.turn(at(105), Some(at(1)));
    turn_timer.turn(at(200), Some(at(180)));
    assert_eq!(turn_timer.utilization.late, Duration::from_millis(25));
    assert_eq!(
        turn_timer.utilization.longest_delay,
        Duration::from_millis(20)
    );
}
