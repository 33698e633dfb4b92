//! What the page's charts show.

use super::chart::{COLOURS, Chart, Label, Line, Scale, Style};
use crate::distribution::Latency;
use crate::report::{Interval, Report, per_second};
use crate::sweep::Sweep;
use crate::units::{digits, microseconds, short};

const GREY: &str = "#888888";
const RED: &str = "#d55e00";
const RATE: (Scale, Label) = (Scale::Linear, |rate| tidy(&short(rate)));
const SECONDS: (Scale, Label) = (Scale::Linear, |seconds| tidy(&digits(seconds)));
const LATENCY: (Scale, Label) = (Scale::Logarithmic, |time| tidy(&microseconds(time)));

type Point = Option<(f64, f64)>;

pub fn all(sweep: &Sweep<'_>, single: Option<&Report>) -> Vec<Chart> {
    let mut charts = vec![against_load(sweep, single), percentiles(sweep.steps)];
    charts.extend([rate_in_time(sweep.steps), latency_in_time(sweep.steps)]);
    charts.extend(single.is_none().then(|| answered(sweep.steps)));
    // A report of an earlier release may have nothing for a chart.
    charts.retain(|chart| chart.lines.iter().any(Line::has_points));
    charts
}

/// Without the zeros that end a fraction.
fn tidy(text: &str) -> String {
    let end = text.find(|it: char| !it.is_ascii_digit() && it != '.');
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    if !number.contains('.') {
        return text.into();
    }
    format!(
        "{}{unit}",
        number.trim_end_matches('0').trim_end_matches('.')
    )
}

fn line(
    name: &str,
    colour: &'static str,
    style: Style,
    points: impl Iterator<Item = Point>,
) -> Line {
    let (name, points) = (name.into(), points.collect());
    Line {
        name,
        colour,
        style,
        points,
    }
}

fn latency_lines(style: Style, samples: &[(f64, Option<&Latency>)]) -> Vec<Line> {
    let of_percentile = |(name, colour)| {
        let points = samples.iter().map(|(x, latency)| {
            let (_, y) = (*latency)?
                .percentiles()
                .into_iter()
                .find(|it| it.0 == name)?;
            y.is_finite().then_some((*x, y))
        });
        line(name, colour, style, points)
    };
    let shown = ["p50", "p90", "p99", "p99.9"].into_iter().zip(COLOURS);
    shown.map(of_percentile).collect()
}

/// A single run has one offered rate, so its seconds are shown at the rates that they reached.
fn against_load(sweep: &Sweep<'_>, single: Option<&Report>) -> Chart {
    let (style, x_title, samples): (_, _, Vec<_>) = match single {
        Some(report) => {
            let seconds = report.series.iter();
            let samples =
                seconds.map(|it| (it.requests_per_second, it.latency_microseconds.as_ref()));
            (
                Style::Dots,
                "requests answered in each second",
                samples.collect(),
            )
        }
        None => {
            let samples = sweep.steps.iter().map(|step| {
                let latency = Some(&step.latency_microseconds).filter(|_| step.requests > 0);
                (step.settings.rate.unwrap_or_default(), latency)
            });
            (Style::Solid, "requests offered a second", samples.collect())
        }
    };
    let mut lines = latency_lines(style, &samples);
    if let Some(limit) = sweep.max_p99_microseconds {
        let most = samples.iter().map(|sample| sample.0).fold(0.0, f64::max);
        let points = [0.0, most].into_iter().map(|x| Some((x, limit)));
        lines.push(line("the limit for p99", RED, Style::Dashed, points));
    }
    let (title, x, y) = ("Latency against load", RATE, LATENCY);
    Chart {
        title,
        x_title,
        x,
        y,
        lines,
    }
}

fn answered(steps: &[Report]) -> Chart {
    let points = |y: fn(&Report) -> Option<f64>| {
        steps
            .iter()
            .map(move |step| step.settings.rate.zip(y(step)))
    };
    Chart {
        title: "Throughput against load",
        x_title: "requests offered a second",
        x: RATE,
        y: RATE,
        lines: vec![
            line(
                "offered",
                GREY,
                Style::Dashed,
                points(|it| it.settings.rate),
            ),
            line(
                "answered",
                COLOURS[0],
                Style::Solid,
                points(|it| Some(it.requests_per_second)),
            ),
        ],
    }
}

/// The x axis is 1 / (1 - quantile), which spreads the tail out.
fn percentiles(steps: &[Report]) -> Chart {
    const POINTS_A_DECADE: f64 = 32.0;
    const DECADES: f64 = 4.0;
    // A long sweep has more steps than can be told apart.
    let shown = steps.len().min(COLOURS.len());
    let chosen = (0..shown).map(|index| &steps[index * (steps.len() - 1) / (shown - 1).max(1)]);
    let of_step = |(step, colour): (&Report, _)| {
        let points = (0..=(DECADES * POINTS_A_DECADE) as u32).map(|index| {
            let one_in = 10f64.powf(f64::from(index) / POINTS_A_DECADE);
            let times = step.distribution().filter(|_| step.requests > 0)?;
            Some((one_in, times.at_quantile(1.0 - 1.0 / one_in)))
        });
        let name = (step.settings.rate).map_or("closed loop".into(), |it| RATE.1(it) + "/s");
        line(&name, colour, Style::Solid, points)
    };
    let percent = |one_in: f64| tidy(&format!("{:.2}%", 100.0 - 100.0 / one_in));
    Chart {
        title: "Latency by percentile",
        x_title: "percentile of the good replies",
        x: (Scale::Logarithmic, percent),
        y: LATENCY,
        lines: chosen.zip(COLOURS).map(of_step).collect(),
    }
}

/// Each second with its step, and with its end counted from the start of the first step.
fn seconds(steps: &[Report]) -> impl Iterator<Item = (f64, &Interval, &Report)> {
    let all = steps
        .iter()
        .flat_map(|step| step.series.iter().map(move |it| (it, step)));
    all.scan(0.0, |at, (second, step)| {
        *at += second.seconds;
        Some((*at, second, step))
    })
}

fn rate_in_time(steps: &[Report]) -> Chart {
    let points = |y: fn(&Interval, &Report) -> Option<f64>| {
        seconds(steps).map(move |(at, second, step)| Some((at, y(second, step)?)))
    };
    let answered = points(|it, _| Some(it.requests_per_second));
    let errors = points(|it, _| Some(per_second(it.errors, it.seconds)));
    let mut lines = vec![
        line("answered", COLOURS[0], Style::Solid, answered),
        line("errors", RED, Style::Solid, errors),
    ];
    if steps.iter().any(|step| step.settings.rate.is_some()) {
        lines.push(line(
            "offered",
            GREY,
            Style::Dashed,
            points(|_, it| it.settings.rate),
        ));
    }
    let (title, x_title) = ("Requests a second over time", "seconds measured");
    Chart {
        title,
        x_title,
        x: SECONDS,
        y: RATE,
        lines,
    }
}

fn latency_in_time(steps: &[Report]) -> Chart {
    let samples = seconds(steps).map(|(at, it, _)| (at, it.latency_microseconds.as_ref()));
    Chart {
        title: "Latency over time",
        x_title: "seconds measured",
        x: SECONDS,
        y: LATENCY,
        lines: latency_lines(Style::Solid, &samples.collect::<Vec<_>>()),
    }
}
