use super::*;

#[test]
fn the_smallest_frames_at_their_highest_rate_fill_the_line() {
    let plan = Plan::new(([192, 0, 2, 1], 80).into(), Vec::new(), 1);
    let packets = 14_880_952;
    let full = Traffic {
        packets,
        bytes: packets * 60,
    };
    let report = |speed| {
        let (time, traffic) = (Duration::from_secs(1), [full, Traffic::default()]);
        let report = Report::new(&plan, 1, time, Tally::default(), traffic);
        report.on_link(speed).to_string()
    };
    assert!(report(Some(10e9)).contains("14.9M packets/s, 7.14G bit/s, 100.0% of line rate"));
    assert!(!report(None).contains("line rate"));
}
