use std::time::Duration;

use super::gates::ErrorLimit;
use super::limits::Limit;
use super::*;
use crate::counters::record;
use crate::html;
use crate::sweep::Sweep;

const SECOND: Duration = Duration::from_secs(1);
pub const MILLISECOND: Duration = Duration::from_millis(1);

/// A second in which 1,000 requests took a millisecond each, as changed by `change`.
pub fn report(rate: Option<f64>, change: impl FnOnce(&mut Measurement)) -> Report {
    let mut measurement = Measurement {
        workers: 1,
        started_at: SystemTime::UNIX_EPOCH,
        groups: Vec::new(),
        series: Vec::new(),
        counters: Counters::default(),
        utilization: Utilization::default(),
        traffic: Traffic::default(),
    };
    replies(&mut measurement, 1000, 200, MILLISECOND);
    change(&mut measurement);
    let counters = &mut measurement.counters;
    counters.time = SECOND;
    counters.scheduled =
        counters.outcomes.latency.len() + counters.outcomes.failed + counters.unsent;
    measurement.series = vec![Interval::new(counters, SECOND, 1)];
    let plan = Plan::new(([192, 0, 2, 1], 80).into(), Vec::new(), 1);
    Report::new(&Plan { rate, ..plan }, measurement)
}

/// Adds a request to the mix, and its replies to the run.
pub fn replies(to: &mut Measurement, count: u64, status: u16, latency: Duration) {
    let mut outcomes = Outcomes::new(3);
    let checked = (status == 200).then_some(()).ok_or(Failure::Status);
    (0..count).for_each(|_| outcomes.reply(Some(status), checked, latency));
    to.counters.outcomes.add(&outcomes);
    to.groups
        .push((format!("GET /{status}/{latency:?}"), outcomes));
}

pub fn max_p99(limit: Duration) -> Gates {
    Gates {
        max_p99: Some(limit),
        ..Gates::default()
    }
}

fn gated(mut report: Report, gates: Gates) -> Report {
    report.apply(gates);
    report
}

type Variation = fn(&mut Measurement);
const BUSY: Variation = |it| it.utilization.busy = SECOND;
const DELAYED: Variation = |it| {
    (it.utilization.late, it.utilization.longest_delay) = (SECOND / 9, 5 * MILLISECOND);
};
const REFUSING: Variation = |it| replies(it, 250, 503, MILLISECOND);

/// The verdict of a sweep of 100, 200 and so on, held to a p99 of 2 ms.
fn answer(steps: &[&[Variation]]) -> (Option<f64>, String) {
    let step = |(number, changes): (u32, &&[Variation])| {
        let change = |it: &mut Measurement| changes.iter().for_each(|change| change(it));
        gated(
            report(Some(f64::from(number) * 100.0), change),
            max_p99(2 * MILLISECOND),
        )
    };
    let steps = Vec::from_iter((1..).zip(steps).map(step));
    let sweep = Sweep::new(&steps, None);
    (sweep.highest_rate_within_gates, sweep.answer().unwrap())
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
    let behind: Variation = |it| it.counters.unsent = 99;
    let refused: Variation = |it| it.counters.outcomes.fail(Failure::Refused, 0);
    let cases: [(_, &[Variation], &[Limit]); 11] = [
        (None, &[], &[]),
        (None, &[BUSY], &[Limit::Cpu]),
        (None, &[BUSY, REFUSING], &[]),
        (Some(1e3), &[BUSY], &[]),
        (Some(1e3), &[BUSY, behind], &[Limit::Cpu]),
        (Some(1e3), &[behind], &[Limit::Connections]),
        (Some(1e3), &[behind, REFUSING], &[Limit::Connections]),
        (Some(1e3), &[behind, refused], &[]),
        (Some(1e3), &[DELAYED], &[Limit::Delays]),
        (
            None,
            &[|it| it.counters.port_shortages = 1],
            &[Limit::Ports],
        ),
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
            (0..slow).for_each(|_| record(&mut counters.outcomes.latency, SECOND));
            (counters.outcomes.failed, counters.unsent) = (failed, unsent);
        });
        let held = gated(report, max_p99(2 * MILLISECOND));
        assert_eq!(held.met_its_gates(), Some(met), "{slow} {failed} {unsent}");
    }
}

#[test]
fn a_sweep_blames_the_generator_only_for_what_the_server_does_not_explain() {
    let a_little_slow: Variation = |it| replies(it, 50, 200, 6 * MILLISECOND);
    let very_slow: Variation = |it| replies(it, 50, 200, SECOND / 2);
    let few_refusals: Variation = |it| replies(it, 2, 503, MILLISECOND);
    let behind: Variation = |it| it.counters.unsent = 1000;
    let cases: [(&[Variation], _); 6] = [
        (
            &[DELAYED, REFUSING],
            "the server refused 20.0% of the requests (250 status 503)",
        ),
        (
            &[DELAYED, very_slow],
            "p99 was 500 ms, most of all because of GET /200/500ms",
        ),
        (
            &[DELAYED, behind],
            "50.0% of the requests found every connection waiting",
        ),
        (&[DELAYED, a_little_slow], "the generator was a limit"),
        (
            &[DELAYED, a_little_slow, few_refusals],
            "the generator was a limit",
        ),
        (&[BUSY, behind], "the generator was a limit"),
    ];
    for (changes, cause) in cases {
        let (rate, text) = answer(&[&[], &[], changes]);
        assert_eq!(rate, Some(200.0));
        assert!(
            text.contains(&format!("is 200 requests/s. At 300 requests/s {cause}")),
            "{text}"
        );
    }
}

#[test]
fn a_step_that_passes_above_failed_ones_is_not_the_answer() {
    let (rate, text) = answer(&[&[], &[REFUSING], &[REFUSING], &[]]);
    assert_eq!(rate, Some(100.0));
    assert!(
        text.contains("200, 300 requests/s failed, but 400 passed"),
        "{text}"
    );
    assert_eq!(answer(&[&[REFUSING], &[]]).0, None);
    assert!(answer(&[&[REFUSING], &[REFUSING]]).1.starts_with("No rate"));

    let mut steps = [1.0, 2.0].map(|rate| gated(report(Some(rate), |_| {}), max_p99(SECOND)));
    steps[1].interrupted = true;
    let cut_short = Sweep::new(&steps, None).answer().unwrap();
    assert!(
        cut_short.ends_with("is 1 requests/s. The next was interrupted."),
        "{cut_short}"
    );
}

#[test]
fn the_gate_on_errors_is_exact_and_a_server_cannot_pass_it_by_going_down() {
    let went_down: Variation = |it| {
        it.counters.outcomes.fail(Failure::Refused, 0);
        it.counters.unsent = 1000;
    };
    for (change, limit, met) in [
        (REFUSING, ErrorLimit::Share(0.2), true),
        (REFUSING, ErrorLimit::Share(0.1999), false),
        (REFUSING, ErrorLimit::Count(250), true),
        (REFUSING, ErrorLimit::Count(249), false),
        (|it| it.counters.unsent = 1000, ErrorLimit::Count(0), true),
        (went_down, ErrorLimit::Share(0.4), false),
    ] {
        let gates = Gates {
            max_errors: Some(limit),
            ..Gates::default()
        };
        assert_eq!(
            gated(report(Some(1e3), change), gates).met_its_gates(),
            Some(met),
            "{limit}"
        );
    }
}

#[test]
fn text_stays_text_in_the_page_and_an_empty_run_draws_nothing_wrong() {
    const MARKUP: &str = "</title><script>\"'&";
    let failed = |it: &mut Measurement| {
        it.counters = Counters::default();
        it.counters.outcomes.fail(Failure::Tls, 0);
        it.counters.detail = Some(MARKUP.into());
        it.groups[0].0 = MARKUP.into();
    };
    let mut steps = [report(Some(1.0), failed), report(Some(2.0), failed)];
    steps[0].title = MARKUP.into();
    for (steps, single) in [(&steps[..], None), (&steps[..1], steps.first())] {
        let page = html::page(&Sweep::new(steps, None), single);
        let escaped = "&lt;/title&gt;&lt;script&gt;&quot;&#39;&amp;";
        assert_eq!(page.matches(escaped).count(), 4, "{page}");
        for wrong in ["<script", "NaN", "inf", "href", "src=", "url("] {
            assert!(!page.contains(wrong), "{wrong} in {page}");
        }
    }
}

#[test]
fn a_server_that_has_died_does_not_pass_a_closed_loop() {
    let verdict = |refusals| {
        let refuse = |it: &mut Measurement| {
            (0..refusals).for_each(|_| it.counters.outcomes.fail(Failure::Refused, 0));
        };
        gated(report(None, refuse), max_p99(SECOND)).met_its_gates()
    };
    assert_eq!([verdict(5), verdict(100)], [Some(true), Some(false)]);
}
