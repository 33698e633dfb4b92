//! The result of a run at each of several rates.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::report::{FORMAT_VERSION, Report};
use crate::units::{microseconds, short};

#[derive(Serialize)]
pub struct Sweep<'a> {
    format_version: u32,
    pub max_p99_microseconds: Option<f64>,
    highest_rate_within_max_p99: Option<f64>,
    /// In rising order of rate.
    pub steps: &'a [Report],
}

impl<'a> Sweep<'a> {
    pub fn new(steps: &'a [Report], max_p99: Option<Duration>) -> Self {
        // A step that was cut short has not shown that its rate can be kept up.
        let passed = |step: &&Report| !step.interrupted && step.met_its_goal() == Some(true);
        let best = steps.iter().rfind(passed);
        Self {
            format_version: FORMAT_VERSION,
            max_p99_microseconds: max_p99.map(|limit| limit.as_nanos() as f64 / 1e3),
            highest_rate_within_max_p99: best.and_then(|step| step.settings.rate),
            steps,
        }
    }

    pub fn answer(&self) -> Option<String> {
        let limit = microseconds(self.max_p99_microseconds?);
        let Some(rate) = self.highest_rate_within_max_p99 else {
            return Some(format!("No rate kept p99 within {limit}."));
        };
        let next = (self.steps.iter()).find(|step| step.settings.rate > Some(rate));
        let caveat = match next {
            None => " No higher one was tried.",
            Some(step) if step.interrupted => " The next was interrupted.",
            Some(step) if step.is_limited_by_generator() => {
                " At the next the generator was a limit, so the server may take more."
            }
            Some(_) => "",
        };
        let scale = if rate < 1e3 { 1e3 } else { 1.0 };
        let rate = (rate * scale).round() / scale;
        Some(format!(
            "The highest rate that kept p99 within {limit} is {rate} requests/s.{caveat}"
        ))
    }

    /// The headings, and then a row for each step.
    pub fn table(&self) -> Vec<Vec<String>> {
        let headings = "Offered/s Answered/s p50 p90 p99 p99.9 p99.99 max Failed Unsent";
        let mut headings: Vec<_> = headings.split(' ').map(String::from).collect();
        headings.extend(self.max_p99_microseconds.map(|_| "Within".into()));
        let row = |step: &Report| {
            let offered = step.settings.rate.map_or("-".into(), short);
            let mut row = vec![offered, short(step.requests_per_second)];
            let time = |(_, value)| match step.requests {
                0 => "-".into(),
                _ => microseconds(value),
            };
            row.extend(step.latency_microseconds.percentiles().map(time));
            row.extend([step.requests_failed, step.requests_unsent].map(|it| it.to_string()));
            row.extend(
                step.met_its_goal()
                    .map(|met| if met { "yes" } else { "no" }.into()),
            );
            row
        };
        [headings]
            .into_iter()
            .chain(self.steps.iter().map(row))
            .collect()
    }

    /// What the table leaves out and a reader must know, each with the rates that it holds for.
    pub fn notes(&self) -> Vec<String> {
        let mut notes: Vec<(String, Vec<String>)> = Vec::new();
        for step in self.steps {
            let rate = short(step.settings.rate.unwrap_or_default()) + "/s";
            let errors = format!("errors were {}", step.describe_errors());
            let errors = (step.counters.errors() > 0).then_some(errors);
            let ended = step.interrupted.then(|| "interrupted".to_owned());
            for note in errors
                .into_iter()
                .chain(step.describe_limits())
                .chain(ended)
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
        let table = self.table();
        let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max();
        for row in &table {
            let cells = row.iter().enumerate();
            let pad = |(column, cell)| format!("{cell:>0$}", width(column).unwrap_or(0));
            writeln!(out, "{}", cells.map(pad).collect::<Vec<_>>().join("  "))?;
        }
        let mut lines = self.notes().into_iter().chain(self.answer());
        lines.try_for_each(|line| writeln!(out, "{line}"))
    }
}
