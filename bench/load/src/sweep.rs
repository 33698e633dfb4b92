//! The result of a run at each of several rates.

use std::fmt;

use serde::Serialize;

use super::report::{FORMAT_VERSION, RateGate, Report};
use super::table::Table;
use crate::units::short;

#[derive(Serialize)]
pub struct Sweep<'a> {
    format_version: u32,
    pub max_p99_microseconds: Option<f64>,
    /// The next field, if p99 is among the gates.
    highest_rate_within_max_p99: Option<f64>,
    /// The highest rate that kept the gates, as did every lower one.
    pub highest_rate_within_gates: Option<f64>,
    rates_missed: Vec<f64>,
    pub min_rate: Option<RateGate>,
    /// In rising order of rate.
    pub steps: &'a [Report],
}

/// A step that was cut short has shown neither that its rate can be kept up nor that it cannot.
fn outcome(step: &Report) -> Option<bool> {
    (!step.interrupted).then(|| step.met_its_gates().unwrap_or(true))
}

fn rate_of(step: &Report) -> f64 {
    let rate = step.settings.rate.unwrap_or_default();
    let scale = if rate < 1e3 { 1e3 } else { 1.0 };
    (rate * scale).round() / scale
}

fn list<'a>(steps: impl Iterator<Item = &'a Report>) -> String {
    Vec::from_iter(steps.map(|step| rate_of(step).to_string())).join(", ")
}

impl<'a> Sweep<'a> {
    pub fn new(steps: &'a [Report], min_rate: Option<f64>) -> Self {
        let max_p99 = steps.first().and_then(|step| step.gates().max_p99);
        let missed = steps.iter().filter(|step| outcome(step) == Some(false));
        let mut sweep = Self {
            format_version: FORMAT_VERSION,
            max_p99_microseconds: max_p99.map(|limit| limit.as_nanos() as f64 / 1e3),
            highest_rate_within_max_p99: None,
            highest_rate_within_gates: None,
            rates_missed: missed.filter_map(|step| step.settings.rate).collect(),
            min_rate: None,
            steps,
        };
        let best = sweep
            .passed()
            .last()
            .filter(|it| it.met_its_gates().is_some());
        sweep.highest_rate_within_gates = best.and_then(|step| step.settings.rate);
        sweep.highest_rate_within_max_p99 = max_p99.and(sweep.highest_rate_within_gates);
        sweep.min_rate = min_rate.map(|minimum| RateGate::new(minimum, sweep.best_answered()));
        sweep
    }

    /// The steps before the first that did not pass.
    fn passed(&self) -> &'a [Report] {
        let passing = self.steps.iter().take_while(|it| outcome(it) == Some(true));
        &self.steps[..passing.count()]
    }

    fn best_answered(&self) -> f64 {
        (self.passed().iter().map(|it| it.requests_per_second)).fold(0.0, f64::max)
    }

    /// The step whose mix is shown, with words that name it: the first that missed, or the last.
    pub fn decisive_step(&self) -> Option<(String, &'a Report)> {
        let step = self.steps.get(self.passed().len()).or(self.steps.last())?;
        Some((format!(" at {} requests/s", rate_of(step)), step))
    }

    pub fn answer(&self) -> Option<String> {
        let limits = self.steps.first()?.gates().describe_step_limits()?;
        let (passed, rest) = self.steps.split_at(self.passed().len());
        let last_pass = rest.iter().rposition(|it| outcome(it) == Some(true));
        let mut text = match (passed.last().map(rate_of), last_pass) {
            (Some(rate), None) => {
                format!("The highest rate that kept {limits} is {rate} requests/s.")
            }
            (Some(rate), Some(_)) => format!("Every rate up to {rate} requests/s kept {limits}."),
            (None, None) => format!("No rate kept {limits}."),
            (None, Some(_)) => format!("The lowest rate did not keep {limits}."),
        };
        text += &match rest.first() {
            None => " No higher one was tried.".into(),
            Some(step) if step.interrupted => " The next was interrupted.".into(),
            Some(step) => format!(" At {} requests/s {}.", rate_of(step), step.explain_miss()),
        };
        if let Some(last_pass) = last_pass {
            let having = |met| {
                list(
                    rest[..=last_pass]
                        .iter()
                        .filter(|it| outcome(it) == Some(met)),
                )
            };
            text += &format!(
                " The result is not steady: {} requests/s failed, but {} passed. Repeat the sweep, \
                 with a longer -d or --warmup.",
                having(false),
                having(true)
            );
        }
        Some(text)
    }

    /// Each says whether all is well, and has a sentence.
    pub fn verdicts(&self) -> Vec<(bool, String)> {
        let is_steady = self.steps[self.passed().len()..]
            .iter()
            .all(|it| outcome(it) != Some(true));
        let answer = self
            .answer()
            .map(|text| (is_steady && !self.passed().is_empty(), text));
        let rate = self.min_rate.as_ref().map(|gate| {
            (
                gate.met,
                format!(
                    "At the best step that counts, {}.",
                    gate.describe(self.best_answered())
                ),
            )
        });
        answer.into_iter().chain(rate).collect()
    }

    pub fn table(&self) -> Table {
        let headings = "Offered/s Answered/s p50 p90 p99 p99.9 p99.99 max Failed Unsent".split(' ');
        let within = self
            .steps
            .first()
            .and_then(Report::met_its_gates)
            .map(|_| "Within");
        let mut table = Table::new(headings.chain(within), &[]);
        for step in self.steps {
            let offered = step.settings.rate.map_or("-".into(), short);
            let mut row = vec![offered, short(step.requests_per_second)];
            row.extend(step.latency_microseconds.cells(step.requests));
            row.extend([step.requests_failed, step.requests_unsent].map(|it| it.to_string()));
            row.extend((step.met_its_gates()).map(|met| if met { "yes" } else { "no" }.into()));
            table.rows.push(row);
        }
        table
    }

    /// What the table leaves out and a reader must know, each with the rates that it holds for.
    pub fn notes(&self) -> Vec<String> {
        let mut notes: Vec<(String, Vec<String>)> = Vec::new();
        for step in self.steps {
            let rate = short(step.settings.rate.unwrap_or_default()) + "/s";
            let errors = format!("errors were {}", step.describe_errors());
            let errors = (step.error_count() > 0).then_some(errors);
            let ended = step.interrupted.then(|| "interrupted".to_owned());
            let of_step = errors
                .into_iter()
                .chain(step.describe_limits())
                .chain(ended);
            for note in of_step
                .chain(step.warnings.clone())
                .chain(step.describe_missing())
            {
                match notes.iter_mut().find(|(earlier, _)| *earlier == note) {
                    Some((_, rates)) => rates.push(rate.clone()),
                    None => notes.push((note, vec![rate.clone()])),
                }
            }
        }
        let line = |(note, rates): (_, Vec<_>)| format!("At {}: {note}", rates.join(", "));
        notes.into_iter().map(line).collect()
    }
}

impl fmt::Display for Sweep<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.table())?;
        if let Some((caption, step)) = self.decisive_step().filter(|it| !it.1.mix.is_empty()) {
            step.write_mix(out, &format!("Each request{caption}:\n"))?;
            writeln!(out)?;
        }
        let verdicts = self.verdicts().into_iter().map(|(_, text)| text);
        (self.notes().into_iter().chain(verdicts)).try_for_each(|line| writeln!(out, "{line}"))
    }
}
