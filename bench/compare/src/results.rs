//! What a run found: series of samples, and the targets that are judged from their medians.

use std::{fs, io};

use serde::{Deserialize, Serialize};

use shunt_load::units::{digits, short};

/// Rises only when a field changes its meaning or goes away.
const FORMAT_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Results {
    format_version: u32,
    pub machine: Machine,
    pub scenarios: Vec<Findings>,
}

#[derive(Serialize, Deserialize)]
pub struct Machine {
    pub cpu: String,
    pub cpus: usize,
    pub kernel: String,
}

#[derive(Serialize, Deserialize)]
pub struct Findings {
    pub name: String,
    pub title: String,
    /// From a quick run or a debug build.
    pub rough: bool,
    pub seconds: f64,
    pub error: Option<String>,
    pub series: Vec<Series>,
    pub targets: Vec<Target>,
}

#[derive(Serialize, Deserialize)]
pub struct Series {
    /// Who was measured, such as `nginx`.
    pub subject: String,
    /// What was measured, with its unit, such as `requests/s`.
    pub quantity: String,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    samples: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Target {
    pub measure: String,
    pub value: f64,
    /// Follows the number directly, as in `x nginx` or ` bytes`.
    pub unit: String,
    pub goal: Goal,
    pub met: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    Below(f64),
    Between(f64, f64),
}

impl Goal {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(least) => value >= least,
            Self::AtMost(most) => value <= most,
            Self::Below(limit) => value < limit,
            Self::Between(least, most) => (least..=most).contains(&value),
        }
    }
}

impl Results {
    pub fn new() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpuinfo = read("/proc/cpuinfo");
        let model = cpuinfo.lines().find(|line| line.starts_with("model name"));
        let model = model.and_then(|line| line.split_once(": "));
        let release = read("/proc/sys/kernel/osrelease");
        Self {
            format_version: FORMAT_VERSION,
            machine: Machine {
                cpu: model
                    .map_or(std::env::consts::ARCH, |(_, name)| name)
                    .into(),
                cpus: std::thread::available_parallelism().map_or(1, usize::from),
                kernel: release.split(['-', '\n']).next().unwrap_or_default().into(),
            },
            scenarios: Vec::new(),
        }
    }

    pub fn keep_from(&mut self, json: &[u8]) -> io::Result<()> {
        let earlier = serde_json::from_slice::<Self>(json).ok();
        let earlier = earlier.filter(|earlier| earlier.format_version == FORMAT_VERSION);
        let problem = "the earlier results.json cannot be read: run without --update";
        self.scenarios = earlier.ok_or(io::Error::other(problem))?.scenarios;
        Ok(())
    }

    /// `order` holds the names of all scenarios.
    pub fn replace(&mut self, findings: Findings, order: &[&str]) {
        self.scenarios.retain(|old| old.name != findings.name);
        self.scenarios.push(findings);
        let place = |findings: &Findings| order.iter().position(|name| *name == findings.name);
        self.scenarios.sort_by_key(place);
    }

    pub fn scenario(&self, name: &str) -> Option<&Findings> {
        self.scenarios.iter().find(|findings| findings.name == name)
    }
}

impl Findings {
    pub fn new(name: &str, title: &str, quick: bool) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            rough: quick || cfg!(debug_assertions),
            seconds: 0.0,
            error: None,
            series: Vec::new(),
            targets: Vec::new(),
        }
    }

    /// Adds one round's figure.
    pub fn sample(&mut self, subject: &str, quantity: &str, value: f64) {
        progress!("  {subject}: {} {quantity}", short(value));
        let is_it = |series: &Series| series.subject == subject && series.quantity == quantity;
        let index = self.series.iter().position(is_it).unwrap_or_else(|| {
            self.series.push(Series {
                subject: subject.into(),
                quantity: quantity.into(),
                median: value,
                min: value,
                max: value,
                samples: Vec::new(),
            });
            self.series.len() - 1
        });
        let series = &mut self.series[index];
        series.samples.push(value);
        let mut sorted = series.samples.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        series.median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        (series.min, series.max) = (sorted[0], sorted[last]);
    }

    pub fn find(&self, subject: &str, quantity: &str) -> Option<&Series> {
        let mut all = self.series.iter();
        all.find(|series| series.subject == subject && series.quantity == quantity)
    }

    pub fn median(&self, subject: &str, quantity: &str) -> io::Result<f64> {
        let median = self.find(subject, quantity).map(|series| series.median);
        median.ok_or_else(|| io::Error::other(format!("{subject} has no {quantity}")))
    }

    /// The first subject's median over the second's.
    pub fn ratio(&self, [first, second]: [&str; 2], quantity: &str) -> io::Result<f64> {
        match self.median(first, quantity)? / self.median(second, quantity)? {
            ratio if ratio.is_finite() => Ok(ratio),
            _ => Err(io::Error::other(format!("{second} made 0 {quantity}"))),
        }
    }

    pub fn target(&mut self, measure: &str, value: f64, unit: &str, goal: Goal) {
        let met = goal.is_met_by(value);
        progress!("  => {measure}: {}{unit}", digits(value));
        self.targets.push(Target {
            measure: measure.into(),
            value,
            unit: unit.into(),
            goal,
            met,
        });
    }

    /// A target on the [ratio](Self::ratio) of two subjects.
    pub fn compare(
        &mut self,
        measure: &str,
        subjects: [&str; 2],
        quantity: &str,
        goal: Goal,
    ) -> io::Result<()> {
        let ratio = self.ratio(subjects, quantity)?;
        self.target(measure, ratio, &format!("x {}", subjects[1]), goal);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
