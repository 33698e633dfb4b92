use super::limits::Limit;
use super::*;
use crate::html;
use crate::sweep::Sweep;
use crate::counters::record;

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);

/// A second in which 1,000 requests took a millisecond each, as changed by `change`.
fn report(rate: Option<f64>, change: impl FnOnce(&mut Measurement)) -> Report {
    let mut counters = Counters::default();
    (0..1000).for_each(|_| record(&mut counters.latency, MILLISECOND));
    counters.time = SECOND;
    let mut measurement = Measurement {
        workers: 1,
        series: vec![Interval::new(&counters, SECOND, 1)],
        counters,
        utilization: Utilization::default(),
        traffic: Traffic::default(),
    };
    change(&mut measurement);
    let counters = &mut measurement.counters;
    counters.scheduled = counters.latency.len() + counters.failed + counters.unsent;
    let plan = Plan::new(([192, 0, 2, 1], 80).into(), Vec::new(), 1);
    Report::new(&Plan { rate, ..plan }, measurement)
}

#[test]
fn the_smallest_frames_at_their_highest_rate_fill_the_line() {
    let on_link = |speed| {
        let report = report(None, |it| {
            (it.traffic.packets, it.traffic.bytes) = ([14_880_952, 0], [14_880_952 * 60, 0]);
        });
        report.on_link(speed).to_string()
    };
    let full = on_link(Some(10e9));
    assert!(full.contains("14.9M packets/s, 7.14G bit/s, 100.0% of line rate"));
    assert!(full.contains("the generator's link was full"));
    assert!(!on_link(None).contains("line rate"));
}

#[test]
fn the_generator_is_named_only_when_it_is_the_limit() {
    type Change = fn(&mut Measurement);
    let (busy, behind): (Change, Change) =
        (|it| it.utilization.busy = SECOND, |it| it.counters.unsent = 99);
    let stalled: Change = |it| (it.utilization.late, it.utilization.longest_delay) = (SECOND / 9, SECOND / 9);
    let refused: Change = |it| it.counters.fail(Failure::Refused, 0);
    let cases: [(_, &[Change], &[Limit]); 9] = [
        (None, &[], &[]),
        (None, &[busy], &[Limit::Cpu]),
        (Some(1e3), &[busy], &[]),
        (Some(1e3), &[busy, behind], &[Limit::Cpu]),
        (Some(1e3), &[behind], &[Limit::Connections]),
        (Some(1e3), &[behind, refused], &[]),
        (Some(1e3), &[stalled], &[Limit::Delays]),
        (None, &[|it| it.counters.port_shortages = 1], &[Limit::Ports]),
        (None, &[|it| it.traffic.dropped = 9], &[Limit::Drops]),
    ];
    for (rate, changes, limits) in cases {
        let report = report(rate, |it| changes.iter().for_each(|change| change(it)));
        assert_eq!(report.generator.limits, limits);
        assert_eq!(report.to_string().matches("\nLimit ").count(), limits.len());
    }
}

#[test]
fn requests_without_a_good_reply_count_against_the_limit_on_p99() {
    for (slow, failed, unsent, met) in [
        (0, 0, 0, true),
        (10, 0, 0, true),
        (11, 0, 0, false),
        (0, 5, 5, true),
        (0, 11, 0, false),
        (0, 0, 11, false),
        (4, 4, 4, false),
    ] {
        let report = report(None, |Measurement { counters, .. }| {
            (0..slow).for_each(|_| record(&mut counters.latency, SECOND));
            (counters.failed, counters.unsent) = (failed, unsent);
        });
        let held = report.held_to(Some(2 * MILLISECOND));
        assert_eq!(held.met_its_goal(), Some(met), "{slow} {failed} {unsent}");
    }
}

#[test]
fn a_sweep_names_the_highest_whole_step_within_the_limit() {
    let limit = Some(2 * MILLISECOND);
    let mut steps = [(100.0, 0), (200.0, 0), (300.0, 50), (400.0, 0)]
        .map(|(rate, unsent)| report(Some(rate), |it| it.counters.unsent = unsent).held_to(limit));
    steps[3].interrupted = true;
    let text = Sweep::new(&steps, limit).to_string();
    assert!(
        text.ends_with("within 2.00 ms is 200 requests/s.\n"),
        "{text}"
    );
    steps[2].generator.limits = vec![Limit::Cpu];
    let doubtful = Sweep::new(&steps, limit).answer().unwrap();
    assert!(
        doubtful.ends_with("the server may take more."),
        "{doubtful}"
    );
    steps[2].interrupted = true;
    let cut_short = Sweep::new(&steps, limit).answer().unwrap();
    assert!(cut_short.ends_with("was interrupted."), "{cut_short}");
    let none = Sweep::new(&steps[2..], limit).answer().unwrap();
    assert!(none.starts_with("No rate"), "{none}");
}

#[test]
fn text_stays_text_in_the_page_and_an_empty_run_draws_nothing_wrong() {
    const MARKUP: &str = "</title><script>\"'&";
    let failed = |it: &mut Measurement| {
        (it.counters, it.series) = (
            Counters::default(),
            vec![Interval::new(&Counters::default(), SECOND, 1)],
        );
        it.counters.fail(Failure::Tls, 0);
        it.counters.detail = Some(MARKUP.into());
    };
    let steps = [report(Some(1.0), failed), report(Some(2.0), |_| {})];
    for (steps, single) in [(&steps[..], None), (&steps[..1], steps.first())] {
        let page = html::page(MARKUP, &Sweep::new(steps, None), single);
        let escaped = "&lt;/title&gt;&lt;script&gt;&quot;&#39;&amp;";
        assert_eq!(page.matches(escaped).count(), 3, "{page}");
        for wrong in ["<script", "NaN", "inf", "href", "src=", "url("] {
            assert!(!page.contains(wrong), "{wrong} in {page}");
        }
    }
}

#[test]
fn a_server_that_has_died_does_not_pass_a_closed_loop() {
    let verdict = |refusals| {
        let refuse =
            |it: &mut Measurement| (0..refusals).for_each(|_| it.counters.fail(Failure::Refused, 0));
        report(None, refuse).held_to(Some(SECOND)).met_its_goal()
    };
    assert_eq!([verdict(5), verdict(100)], [Some(true), Some(false)]);
}
