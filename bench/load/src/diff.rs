//! `shunt-bench diff`: what changed between two runs.

use std::path::PathBuf;
use std::process::ExitCode;
use std::{fmt, io};

use serde::Serialize;

use super::output;
use super::report::{FORMAT_VERSION, Report};
use super::results::Results;
use super::table::Table;
use super::units::{microseconds, parse_percent, percent, short};

#[derive(clap::Args)]
pub struct DiffArgs {
    /// The JSON report of the earlier run
    before: PathBuf,

    /// The JSON report of the later run
    after: PathBuf,

    #[command(flatten)]
    thresholds: Thresholds,

    /// Print the changes as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args, Clone, Copy, Default)]
pub struct Thresholds {
    /// Exit with status 3 if the rate of good replies fell by more than this, as in 5%
    #[arg(long, value_name = "P%", value_parser = parse_percent)]
    max_rate_drop: Option<f64>,

    /// Exit with status 3 if p99 rose by more than this, as in 20%
    #[arg(long, value_name = "P%", value_parser = parse_percent)]
    max_p99_rise: Option<f64>,

    /// Exit with status 3 if the share of errors rose by more than this many percentage points
    #[arg(long, value_name = "P%", value_parser = parse_percent)]
    max_error_rise: Option<f64>,
}

pub fn diff(args: &DiffArgs) -> io::Result<ExitCode> {
    let [before, after] =
        [&args.before, &args.after].map(|it| Results::read(it).map_err(io::Error::other));
    let diff = Diff::new(&before?, &after?, args.thresholds).map_err(io::Error::other)?;
    output::print(&match args.json {
        true => serde_json::to_string_pretty(&diff)? + "\n",
        false => diff.to_string(),
    })?;
    let regressions = diff.changes.iter().filter(|it| it.regression);
    let regressions = Vec::from_iter(regressions.map(Change::describe));
    Ok(output::exit_status(
        Some(regressions).filter(|it| !it.is_empty()),
    ))
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Unit {
    PerSecond,
    Microseconds,
    Share,
}

#[derive(Serialize)]
struct Change {
    /// The offered rate, for a step of a sweep.
    step: Option<f64>,
    /// For one request of a mix.
    request: Option<String>,
    figure: &'static str,
    unit: Unit,
    /// NaN, which is null in JSON, if the report does not have the figure.
    before: f64,
    after: f64,
    /// It is worse by more than its threshold.
    regression: bool,
}

impl Change {
    fn new(
        figure: &'static str,
        unit: Unit,
        [before, after]: [f64; 2],
        threshold: Option<f64>,
    ) -> Self {
        let is_over = |threshold: f64| {
            // So that a change of exactly the threshold is not pushed over it by rounding.
            let threshold = threshold + 1e-12;
            match unit {
                Unit::PerSecond => after < before * (1.0 - threshold),
                Unit::Microseconds => {
                    after > before * (1.0 + threshold) || after.is_nan() && !before.is_nan()
                }
                Unit::Share => after > before + threshold,
            }
        };
        Self {
            step: None,
            request: None,
            figure,
            unit,
            before,
            after,
            regression: threshold.is_some_and(is_over),
        }
    }

    /// The figure's name, its two values and the difference.
    fn cells(&self) -> [String; 4] {
        let step = self.step.map(|rate| format!("at {}/s:", short(rate)));
        let name = [step, self.request.clone(), Some(self.figure.into())];
        let [before, after] = [self.before, self.after].map(|value| match self.unit {
            Unit::PerSecond => short(value) + "/s",
            Unit::Microseconds => microseconds(value),
            Unit::Share => percent(value),
        });
        let difference = match (self.unit, self.after / self.before - 1.0) {
            (Unit::Share, _) => format!("{:+.2} points", (self.after - self.before) * 100.0),
            (_, ratio) if ratio.is_finite() => format!("{:+.1}%", ratio * 100.0),
            _ => "-".into(),
        };
        [
            Vec::from_iter(name.into_iter().flatten()).join(" "),
            before,
            after,
            difference,
        ]
    }

    fn describe(&self) -> String {
        let [name, before, after, difference] = self.cells();
        format!("{name} went from {before} to {after} ({difference})")
    }
}

#[derive(Serialize)]
pub struct Diff {
    format_version: u32,
    changes: Vec<Change>,
    notes: Vec<String>,
}

impl Diff {
    /// The steps of sweeps are compared at the rates that both have.
    pub fn new(before: &Results, after: &Results, thresholds: Thresholds) -> Result<Self, String> {
        let mut diff = Self {
            format_version: FORMAT_VERSION,
            changes: Vec::new(),
            notes: Vec::new(),
        };
        let by_rate = before.is_sweep || after.is_sweep;
        for old in &before.steps {
            let step = old.settings.rate.filter(|_| by_rate);
            let has_rate = |new: &&Report| match (step, new.settings.rate) {
                (Some(a), Some(b)) => (a - b).abs() <= a * 1e-9,
                _ => !by_rate,
            };
            let Some(new) = after.steps.iter().find(has_rate) else {
                diff.note(format!(
                    "The second report has no step at {}.",
                    describe_rate(old)
                ));
                continue;
            };
            let changes = diff.compare([old, new], thresholds)?;
            diff.changes
                .extend(changes.into_iter().map(|it| Change { step, ..it }));
        }
        if diff.changes.is_empty() {
            return Err(
                "the reports have no rate in common: compare runs with the same --rate".into(),
            );
        }
        let has_answer = |it: &Results| it.is_sweep && it.steps[0].met_its_gates().is_some();
        if has_answer(before) && has_answer(after) {
            let rates =
                [before, after].map(|it| it.sweep().highest_rate_within_gates.unwrap_or(0.0));
            let threshold = thresholds.max_rate_drop;
            diff.changes.push(Change::new(
                "highest rate",
                Unit::PerSecond,
                rates,
                threshold,
            ));
        }
        Ok(diff)
    }

    fn compare(
        &mut self,
        runs: [&Report; 2],
        thresholds: Thresholds,
    ) -> Result<Vec<Change>, String> {
        let lacks_p99 = |it: &&Report| it.latency_microseconds.p99.is_nan();
        if thresholds.max_p99_rise.is_some() && runs.iter().any(lacks_p99) {
            let problem = "a report has no p99, because it was merged from an earlier release's";
            return Err(format!("{problem}: leave out --max-p99-rise"));
        }
        self.note_differences(runs);
        let time = |count, time| if count > 0 { time } else { f64::NAN };
        let rates = runs.map(|it| it.requests_per_second);
        let mut changes = vec![
            Change::new("rate", Unit::PerSecond, rates, thresholds.max_rate_drop),
            Change::new(
                "errors",
                Unit::Share,
                runs.map(Report::error_share),
                thresholds.max_error_rise,
            ),
        ];
        let unsent = runs.map(|it| it.requests_unsent as f64 / it.requests_scheduled.max(1) as f64);
        changes
            .extend((unsent != [0.0; 2]).then(|| Change::new("unsent", Unit::Share, unsent, None)));
        for (index, (name, _)) in runs[0]
            .latency_microseconds
            .percentiles()
            .into_iter()
            .enumerate()
        {
            let times =
                runs.map(|it| time(it.requests, it.latency_microseconds.percentiles()[index].1));
            let threshold = thresholds.max_p99_rise.filter(|_| name == "p99");
            changes.push(Change::new(name, Unit::Microseconds, times, threshold));
        }
        for old in &runs[0].mix {
            let Some(new) = runs[1].mix.iter().find(|it| it.name == old.name) else {
                continue;
            };
            let p99 = [old, new].map(|it| time(it.requests, it.latency_microseconds.p99));
            let errors = Some([old, new].map(|it| it.error_share())).filter(|it| *it != [0.0; 2]);
            let of_request = errors.map(|it| Change::new("errors", Unit::Share, it, None));
            let of_request =
                of_request
                    .into_iter()
                    .chain([Change::new("p99", Unit::Microseconds, p99, None)]);
            changes.extend(of_request.map(|it| Change {
                request: Some(old.name.clone()),
                ..it
            }));
        }
        Ok(changes)
    }

    fn note_differences(&mut self, runs: [&Report; 2]) {
        let settings = runs.map(|it| {
            let connections = format!("{} connections", it.settings.connections);
            let server = it.settings.server.to_string();
            [
                server,
                it.settings.describe_protocol(),
                connections,
                describe_rate(it),
            ]
        });
        for (old, new) in settings[0].iter().zip(&settings[1]).filter(|(a, b)| a != b) {
            self.note(format!("The runs differ: {old} before, and {new} after."));
        }
        for (which, run, other) in [("first", runs[0], runs[1]), ("second", runs[1], runs[0])] {
            let is_shared =
                |name| other.mix.is_empty() || other.mix.iter().any(|it| it.name == name);
            let own = run
                .mix
                .iter()
                .map(|it| &*it.name)
                .filter(|name| !is_shared(*name));
            let own = Some(Vec::from_iter(own).join(", ")).filter(|it| !it.is_empty());
            let notes = (run.describe_missing().into_iter())
                .chain(own.map(|names| format!("the other report does not have {names}")))
                .chain(run.interrupted.then(|| "the run was ended early".into()))
                .chain(run.describe_limits());
            notes.for_each(|note| self.note(format!("In the {which} report, {note}.")));
        }
    }

    fn note(&mut self, text: String) {
        if !self.notes.contains(&text) {
            self.notes.push(text);
        }
    }
}

fn describe_rate(run: &Report) -> String {
    (run.settings.rate).map_or("a closed loop".into(), |rate| format!("{rate} requests/s"))
}

impl fmt::Display for Diff {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(["", "Before", "After", "Change", ""].into_iter(), &[0, 4]);
        for change in &self.changes {
            let mark = change.regression.then(|| "over the threshold".into());
            table
                .rows
                .push(change.cells().into_iter().chain(mark).collect());
        }
        write!(out, "{table}")?;
        self.notes
            .iter()
            .try_for_each(|note| writeln!(out, "{note}"))
    }
}
