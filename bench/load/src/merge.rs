//! `shunt-bench merge`: one report from those of several machines.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use super::output::{self, OutputArgs};
use super::report::{Gates, Report};
use super::results::Results;

/// The sums of more could overflow.
const MAX_REPORTS: usize = 4096;

#[derive(clap::Args)]
pub struct MergeArgs {
    /// Files that `shunt-bench load --json` wrote. With one, it is shown again
    #[arg(required = true, value_name = "REPORT")]
    reports: Vec<PathBuf>,

    #[command(flatten)]
    gates: Gates,

    #[command(flatten)]
    output: OutputArgs,
}

pub fn merge(args: &MergeArgs) -> io::Result<ExitCode> {
    let mut parts = Vec::new();
    for path in &args.reports {
        let part = Results::read(path).map_err(io::Error::other)?;
        if let Some(missing) = part.steps[0].describe_missing() {
            output::log(&format!("note: {path:?}: {missing}"));
        }
        parts.push(part);
    }
    let merged = Results::merged(&parts, args.gates).map_err(io::Error::other)?;
    if args.output.has_hgrm() && merged.single().and_then(Report::distribution).is_none() {
        return Ok(output::wrong_flags(
            "--hgrm needs reports of one rate, with histograms",
        ));
    }
    args.output.prepare()?.write(&merged)?;
    Ok(output::exit_status(merged.missed(args.gates)))
}

impl Results {
    /// Sweeps are merged step by step. A gate that is not among `gates` is taken from the parts, if
    /// all of them have it.
    pub fn merged(parts: &[Self], gates: Gates) -> Result<Self, String> {
        let Some(first) = parts.first().filter(|_| parts.len() <= MAX_REPORTS) else {
            return Err(format!(
                "the limit is {MAX_REPORTS} reports: merge them in groups"
            ));
        };
        let shape = |it: &Self| (it.is_sweep, it.steps.len());
        if let Some(index) = parts.iter().position(|it| shape(it) != shape(first)) {
            return Err(format!(
                "the first report has {} rates, and number {} has {}: merge runs with the same steps",
                first.steps.len(),
                index + 1,
                parts[index].steps.len()
            ));
        }
        let step = |index| Report::merged(&Vec::from_iter(parts.iter().map(|it| &it.steps[index])));
        let steps = Vec::from_iter((0..first.steps.len()).map(step));
        if gates.max_p99.is_some() && steps.iter().any(|it| it.distribution().is_none()) {
            let problem = "--max-p99 needs histograms, which the reports of earlier releases lack";
            return Err(format!("{problem}: repeat those runs, or leave it out"));
        }
        let inherited = parts.iter().map(Self::gates).reduce(Gates::shared_with);
        Ok(Self::new(
            steps,
            first.is_sweep,
            gates.or(inherited.unwrap_or_default()),
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::Value;

    use super::*;
    use crate::report::Measurement;
    use crate::report::tests::{MILLISECOND, max_p99, replies, report};

    /// As it is after a trip through JSON.
    fn stored(change: impl FnOnce(&mut Measurement)) -> Results {
        let results = Results::new(
            vec![report(Some(1e3), change)],
            false,
            max_p99(50 * MILLISECOND),
        );
        Results::parse(results.to_json().unwrap().as_bytes()).unwrap()
    }

    fn json(results: &Results) -> Value {
        serde_json::from_str(&results.to_json().unwrap()).unwrap()
    }

    #[test]
    fn merged_figures_are_those_of_one_run_with_all_the_replies() {
        let slow = |it: &mut _| replies(it, 15, 200, 90 * MILLISECOND);
        let failing = |it: &mut _| replies(it, 4, 500, MILLISECOND);
        let merged = Results::merged(&[stored(slow), stored(failing)], Gates::default()).unwrap();
        let whole = stored(|it| {
            slow(it);
            failing(it);
            replies(it, 1000, 200, MILLISECOND);
        });
        let (merged, whole) = (json(&merged), json(&whole));
        // The first machine's p99 is 90 ms and the second's is 1 ms. Their mean would be 45 ms.
        let same = "latency_microseconds/p99 latency_microseconds/p99_9 latency_microseconds/min \
                    requests requests_failed statuses errors histograms max_p99 mix/1 mix/2 \
                    series/0/requests series/0/errors series/0/histogram requests_per_second";
        for pointer in same.split(' ').map(|it| format!("/{it}")) {
            assert_eq!(
                merged.pointer(&pointer).unwrap(),
                whole.pointer(&pointer).unwrap(),
                "{pointer}"
            );
        }
        assert_eq!(merged["mix"][0]["requests"], 2000);
        assert_eq!(merged["settings"]["rate"], 2000.0);
        assert_eq!(merged["warnings"], Value::Array(Vec::new()));
    }

    #[test]
    fn runs_that_were_not_simultaneous_get_a_warning() {
        let later = stored(|it| it.started_at += Duration::from_secs(5));
        let merged = Results::merged(&[stored(|_| {}), later], Gates::default()).unwrap();
        assert!(
            merged.to_string().contains("starts differ by up to 5.00 s"),
            "{merged}"
        );
    }
}
