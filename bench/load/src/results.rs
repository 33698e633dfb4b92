//! What a command has measured or read: one report, or one for each step of a sweep.

use std::fmt;
use std::path::Path;

use serde_json::Value;

use super::distribution::MAX_FIGURE;
use super::report::{FORMAT_VERSION, Gates, Report};
use super::request::read_file;
use super::sweep::Sweep;
use super::{html, text};

const NOT_A_REPORT: &str = "give a file that `shunt-bench load --json` wrote";

pub struct Results {
    /// Never empty.
    pub(crate) steps: Vec<Report>,
    pub(crate) is_sweep: bool,
    /// A sweep's gate on its best step.
    min_rate: Option<f64>,
}

impl Results {
    pub(crate) fn new(mut steps: Vec<Report>, is_sweep: bool, mut gates: Gates) -> Self {
        let min_rate = gates.min_rate.take_if(|_| is_sweep);
        steps.iter_mut().for_each(|step| step.apply(gates));
        Self {
            steps,
            is_sweep,
            min_rate,
        }
    }

    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        Self::parse(&read_file(path)?).map_err(|problem| format!("{path:?} {problem}"))
    }

    /// The JSON of any release. Lines of progress may surround it, as they do in a container's log.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::decode(bytes).map_err(|_| format!("is not text: {NOT_A_REPORT}"))?;
        let is_start = |line: &&str| line.trim_start().starts_with('{');
        let json = Vec::from_iter(text::lines(&text).skip_while(|line| !is_start(line))).join("\n");
        let mut values = serde_json::Deserializer::from_str(&json).into_iter::<Value>();
        let mut value = match values.next() {
            Some(Ok(value)) => value,
            Some(Err(error)) => return Err(format!("is not whole JSON ({error}): {NOT_A_REPORT}")),
            None => return Err(format!("holds no JSON: {NOT_A_REPORT}")),
        };
        if json[values.byte_offset()..]
            .lines()
            .any(|line| is_start(&line))
        {
            return Err("holds several reports: give each its own file".into());
        }
        match value["format_version"].as_u64() {
            Some(version) if version > FORMAT_VERSION.into() => {
                return Err(format!(
                    "has format {version}: read it with a later shunt-bench"
                ));
            }
            _ if !is_plausible(&value) => {
                return Err(format!("has an impossible value: {NOT_A_REPORT}"));
            }
            _ => {}
        }
        let min_rate = value["min_rate"]["requests_per_second"].as_f64();
        let (steps, is_sweep) = match value.get_mut("steps").map(Value::take) {
            Some(Value::Array(steps)) if !steps.is_empty() => (steps, true),
            _ => (vec![value], false),
        };
        let steps: Result<Vec<_>, _> = steps.into_iter().map(Report::from_json).collect();
        let steps =
            steps.map_err(|error| format!("is not a load report ({error}): {NOT_A_REPORT}"))?;
        if !steps.iter().all(Report::adds_up) {
            return Err(format!("has counts that do not add up: {NOT_A_REPORT}"));
        }
        let min_rate = min_rate.filter(|_| is_sweep);
        Ok(Self {
            steps,
            is_sweep,
            min_rate,
        })
    }

    pub(crate) fn gates(&self) -> Gates {
        let gates = self.steps[0].gates();
        let min_rate = self.min_rate.or(gates.min_rate);
        Gates { min_rate, ..gates }
    }

    pub(crate) fn sweep(&self) -> Sweep<'_> {
        Sweep::new(&self.steps, self.min_rate)
    }

    pub(crate) fn single(&self) -> Option<&Report> {
        self.steps.first().filter(|_| !self.is_sweep)
    }

    /// The verdicts to print on standard error, if one of `gates` calls for exit status 3.
    pub(crate) fn missed(&self, gates: Gates) -> Option<Vec<String>> {
        let verdicts = match (self.single(), self.sweep()) {
            (Some(report), _) => report.missed_any_of(gates).then(|| report.verdicts()),
            (None, sweep) => {
                let gate = gates.min_rate.and(sweep.min_rate.as_ref());
                gate.is_some_and(|it| !it.met).then(|| sweep.verdicts())
            }
        };
        Some(
            verdicts?
                .into_iter()
                .filter(|it| !it.0)
                .map(|it| it.1)
                .collect(),
        )
    }

    pub fn to_json(&self) -> serde_json::Result<String> {
        match self.single() {
            Some(report) => serde_json::to_string_pretty(report),
            None => serde_json::to_string_pretty(&self.sweep()),
        }
    }

    pub fn to_html(&self) -> String {
        html::page(&self.sweep(), self.single())
    }
}

impl fmt::Display for Results {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.single() {
            Some(report) => report.fmt(out),
            None => self.sweep().fmt(out),
        }
    }
}

/// No number can overflow a sum, and no text can control a terminal.
fn is_plausible(value: &Value) -> bool {
    let is_plain = |text: &str| !text.contains(char::is_control);
    match value {
        Value::Number(number) => {
            (number.as_f64()).is_some_and(|it| (0.0..=MAX_FIGURE as f64).contains(&it))
        }
        Value::String(text) => is_plain(text),
        Value::Array(items) => items.iter().all(is_plausible),
        Value::Object(fields) => fields
            .iter()
            .all(|(name, it)| is_plain(name) && is_plausible(it)),
        Value::Null | Value::Bool(_) => true,
    }
}
