//! The limits that a run must keep, and why it did not.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Report, RequestReport};
use crate::units::{
    microseconds, parse_large_count, parse_number, parse_percent, parse_time_with_unit, percent,
    short,
};

/// How many of the requests that caused a miss are named.
const MAX_CAUSES: usize = 3;

#[derive(clap::Args, Clone, Copy, Default)]
pub struct Gates {
    /// The time in which 99% of requests must get a good reply. A sweep names the highest rate
    /// that kept it; any other run exits with status 3 if it did not
    #[arg(long, value_name = "TIME", value_parser = parse_time_with_unit)]
    pub max_p99: Option<Duration>,

    /// How many requests may fail, as in 0.5% or 0. It is applied as --max-p99 is
    #[arg(long, value_name = "N|P%", value_parser = parse_error_limit)]
    pub max_errors: Option<ErrorLimit>,

    /// Exit with status 3 below this many good replies a second. In a sweep, a step that kept the
    /// other gates must reach it
    #[arg(long, value_name = "N", value_parser = parse_number)]
    pub min_rate: Option<f64>,
}

impl Gates {
    pub fn or(self, other: Self) -> Self {
        Self {
            max_p99: self.max_p99.or(other.max_p99),
            max_errors: self.max_errors.or(other.max_errors),
            min_rate: self.min_rate.or(other.min_rate),
        }
    }

    /// The gates that two machines' runs have in common, for both together.
    pub fn shared_with(self, other: Self) -> Self {
        use ErrorLimit::{Count, Share};
        Self {
            max_p99: self.max_p99.min(other.max_p99),
            max_errors: match self.max_errors.zip(other.max_errors) {
                Some((Share(a), Share(b))) => Some(Share(a.min(b))),
                Some((Count(a), Count(b))) => Some(Count(a + b)),
                _ => None,
            },
            min_rate: self.min_rate.zip(other.min_rate).map(|(a, b)| a + b),
        }
    }

    /// As in "p99 within 5 ms and errors within 1%".
    pub fn describe_step_limits(&self) -> Option<String> {
        let p99 = self
            .max_p99
            .map(|it| microseconds(it.as_nanos() as f64 / 1e3));
        let p99 = p99.map(|limit| format!("p99 within {limit}"));
        let errors = self
            .max_errors
            .map(|limit| format!("errors within {limit}"));
        p99.into_iter()
            .chain(errors)
            .reduce(|a, b| format!("{a} and {b}"))
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorLimit {
    Share(f64),
    Count(u64),
}

fn parse_error_limit(text: &str) -> Result<ErrorLimit, String> {
    match (parse_percent(text), parse_large_count(text)) {
        _ if text == "0" => Ok(ErrorLimit::Count(0)),
        (Ok(share @ ..=1.0), _) => Ok(ErrorLimit::Share(share)),
        (_, Ok(count)) => Ok(ErrorLimit::Count(count)),
        _ => Err("expected a share up to 100%, as in 0.5%, or a whole number of errors".into()),
    }
}

impl fmt::Display for ErrorLimit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Share(share) => out.write_str(&percent(*share)),
            Self::Count(count) => write!(out, "{count}"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct LatencyGate {
    microseconds: f64,
    met: bool,
    /// The requests of a mix that did most to miss it.
    #[serde(default)]
    caused_by: Vec<String>,
}

impl LatencyGate {
    /// What can be said without histograms: runs that each kept a limit have kept it together.
    pub(super) fn of_all<'a>(gates: impl Iterator<Item = Option<&'a Self>>) -> Option<Self> {
        let gates: Vec<_> = gates.collect::<Option<_>>()?;
        let microseconds = gates.first()?.microseconds;
        (gates.iter().all(|it| it.microseconds == microseconds)).then(|| Self {
            microseconds,
            met: gates.iter().all(|it| it.met),
            caused_by: Vec::new(),
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct ErrorGate {
    #[serde(flatten)]
    limit: ErrorLimit,
    met: bool,
    caused_by: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct RateGate {
    requests_per_second: f64,
    pub met: bool,
    caused_by: Vec<String>,
}

impl RateGate {
    pub fn new(minimum: f64, reached: f64) -> Self {
        Self {
            requests_per_second: minimum,
            // Dividing a count by a time can leave a rate a hair below a whole number.
            met: reached >= minimum * (1.0 - 1e-9),
            caused_by: Vec::new(),
        }
    }

    pub fn describe(&self, reached: f64) -> String {
        let word = if self.met { "reaches" } else { "is below" };
        let [reached, minimum] = match [reached, self.requests_per_second] {
            rates @ [a, b] if a != b && short(a) == short(b) => rates.map(|it| format!("{it:.1}")),
            rates => rates.map(short),
        };
        format!("the rate of {reached}/s {word} {minimum}/s")
    }
}

impl Report {
    /// Replaces the gates. Without a histogram, the limit on p99 cannot be judged again, and stays.
    pub(crate) fn apply(&mut self, gates: Gates) {
        let max_p99 = gates.max_p99.filter(|_| self.distribution().is_some());
        let judged = max_p99.map(|limit| {
            let microseconds = limit.as_nanos() as f64 / 1e3;
            let met = self.p99_of_scheduled().is_some_and(|it| it <= microseconds);
            let caused_by = self.causes(met, |it| missing_p99(it, microseconds) as f64);
            LatencyGate {
                microseconds,
                met,
                caused_by,
            }
        });
        if self.distribution().is_some() {
            self.max_p99 = judged;
        }
        self.max_errors = gates.max_errors.map(|limit| {
            let met = match limit {
                ErrorLimit::Share(share) => self.error_share() <= share * (1.0 + 1e-9),
                ErrorLimit::Count(count) => self.gated_errors() <= count,
            };
            let caused_by = self.causes(met, |it| it.requests_failed as f64);
            ErrorGate {
                limit,
                met,
                caused_by,
            }
        });
        self.min_rate = gates.min_rate.map(|minimum| {
            let gate = RateGate::new(minimum, self.requests_per_second);
            let caused_by = match self.failures_explain_rate(minimum) || self.requests == 0 {
                true => self.causes(gate.met, |it| it.requests_failed as f64),
                // Unless the schedule was too slow, the connections spent their time on these.
                false => self.causes(gate.met || self.kept_its_schedule(), time_taken),
            };
            RateGate { caused_by, ..gate }
        });
    }

    pub(crate) fn gates(&self) -> Gates {
        let time = |it: &LatencyGate| Duration::from_nanos((it.microseconds * 1e3).round() as u64);
        Gates {
            max_p99: self.max_p99.as_ref().map(time),
            max_errors: self.max_errors.as_ref().map(|it| it.limit),
            min_rate: self.min_rate.as_ref().map(|it| it.requests_per_second),
        }
    }

    /// `None` without a gate.
    pub(crate) fn met_its_gates(&self) -> Option<bool> {
        let verdicts = self.verdicts().into_iter();
        verdicts.map(|(met, _)| met).reduce(|a, b| a && b)
    }

    /// Whether one of `gates`, which have been applied, was missed.
    pub(crate) fn missed_any_of(&self, gates: Gates) -> bool {
        gates.max_p99.is_some() && self.max_p99.as_ref().is_some_and(|it| !it.met)
            || gates.max_errors.is_some() && self.max_errors.as_ref().is_some_and(|it| !it.met)
            || gates.min_rate.is_some() && self.min_rate.as_ref().is_some_and(|it| !it.met)
    }

    /// The names of the heaviest requests, without those that weigh little beside the first.
    fn causes(&self, is_met: bool, weight: impl Fn(&RequestReport) -> f64) -> Vec<String> {
        let mut weighed = Vec::from_iter(self.mix.iter().map(|it| (weight(it), &it.name)));
        weighed.sort_by(|a, b| b.0.total_cmp(&a.0));
        let least = weighed.first().map_or(0.0, |it| it.0 / 10.0);
        weighed.retain(|(weight, _)| !is_met && *weight > least);
        (weighed.iter().take(MAX_CAUSES).map(|it| it.1.clone())).collect()
    }

    fn kept_its_schedule(&self) -> bool {
        self.settings.rate.is_some() && !self.is_behind()
    }

    fn failures_explain_rate(&self, minimum: f64) -> bool {
        let failed = super::per_second(self.requests_failed, self.seconds);
        failed > 0.0 && self.requests_per_second + failed >= minimum
    }

    /// Connections that failed while they carried no request.
    fn failed_connections(&self) -> u64 {
        self.error_count().saturating_sub(self.requests_failed)
    }

    /// A closed loop starts no request without a connection, so a failed one counts as a request.
    pub(super) fn attempts(&self) -> u64 {
        match self.settings.rate {
            Some(_) => self.requests_scheduled,
            None => self.requests_scheduled + self.failed_connections(),
        }
    }

    /// When connections fail, the requests that they would have carried go unsent. Those count too,
    /// or a server could pass by going down.
    fn gated_errors(&self) -> u64 {
        let lost = if self.transport_errors() > 0 {
            self.requests_unsent
        } else {
            0
        };
        self.requests_failed + lost.max(self.failed_connections())
    }

    /// From 0 to 1.
    pub(crate) fn error_share(&self) -> f64 {
        (self.gated_errors() as f64 / self.attempts().max(1) as f64).min(1.0)
    }

    /// In microseconds. A request without a good reply counts as slower than any that got one, so a
    /// server cannot pass by turning requests away.
    pub(super) fn p99_of_scheduled(&self) -> Option<f64> {
        let all = self.attempts();
        let rank = Some(all - all / 100).filter(|it| (1..=self.requests).contains(it))?;
        match self.distribution() {
            Some(distribution) => distribution.at_rank(rank),
            None => Some(self.latency_microseconds.p99),
        }
    }

    /// For each gate, whether it was met, and a sentence.
    pub(crate) fn verdicts(&self) -> Vec<(bool, String)> {
        let p99 = self.max_p99.as_ref().map(|gate| {
            let limit = microseconds(gate.microseconds);
            let text = match self.p99_of_scheduled().map(microseconds) {
                _ if self.distribution().is_none() => {
                    let word = if gate.met { "within" } else { "over" };
                    format!("p99 was recorded as {word} {limit}")
                }
                Some(p99) if gate.met => format!("p99 of {p99} is within {limit}"),
                Some(p99) => format!("p99 of {p99} is over {limit}"),
                None => format!("p99 is over {limit}, since more than 1% got no good reply"),
            };
            (gate.met, text, &gate.caused_by)
        });
        let errors = self.max_errors.as_ref().map(|gate| {
            let (count, share) = (self.gated_errors(), percent(self.error_share()));
            let word = if gate.met { "within" } else { "over" };
            let text = format!("errors of {share} ({count}) are {word} {}", gate.limit);
            (gate.met, text, &gate.caused_by)
        });
        let rate = (self.min_rate.as_ref()).map(|gate| {
            (
                gate.met,
                gate.describe(self.requests_per_second),
                &gate.caused_by,
            )
        });
        let gates = [p99, errors, rate].into_iter().flatten();
        Vec::from_iter(gates.map(|(met, text, names)| (met, text + &self.describe_causes(names))))
    }

    fn describe_causes(&self, names: &[String]) -> String {
        let describe = |name: &String| {
            let request = self.mix.iter().find(|it| it.name == *name)?;
            let p99 = microseconds(request.latency_microseconds.p99);
            Some(match (request.requests, request.requests_failed) {
                (_, 0) => format!("{name} [p99 {p99}]"),
                (0, _) => format!("{name} [{}]", request.describe_errors()),
                _ => format!("{name} [{}; p99 {p99}]", request.describe_errors()),
            })
        };
        match Vec::from_iter(names.iter().filter_map(describe)) {
            parts if parts.is_empty() => String::new(),
            parts => format!(", most of all because of {}", parts.join(" and ")),
        }
    }

    /// Why a step of a sweep missed its gates. The server's own failures come first, and the
    /// generator is named only if they leave the miss unexplained.
    pub(crate) fn explain_miss(&self) -> String {
        let missed_p99 = self.max_p99.as_ref().filter(|it| !it.met);
        let missed_errors = self.max_errors.as_ref().filter(|it| !it.met);
        let causes = (missed_errors.map(|it| &it.caused_by)).or(missed_p99.map(|it| &it.caused_by));
        let causes = self.describe_causes(causes.map_or(&[], |it| it));
        let (failures, allowed) = (self.server_failures(), self.attempts() / 100);
        let without_failures = missed_p99
            .zip(self.distribution())
            .map(|(gate, times)| times.count_above(gate.microseconds) + self.requests_unsent);
        let failures_decide = missed_errors.is_some() || without_failures <= Some(allowed);
        if failures > allowed || failures > 0 && failures_decide {
            return self.describe_server_failures() + &causes;
        }
        if self.generator_explains(missed_p99.map(|it| it.microseconds)) {
            return "the generator was a limit, so the server may take more".into();
        }
        match self.p99_of_scheduled() {
            Some(p99) if p99.is_nan() => "p99 was over the limit on at least one machine".into(),
            Some(p99) => format!("p99 was {}{causes}", microseconds(p99)),
            None => {
                let share = percent(self.requests_unsent as f64 / self.attempts().max(1) as f64);
                format!("{share} of the requests found every connection waiting for the server")
            }
        }
    }
}

fn missing_p99(request: &RequestReport, limit: f64) -> u64 {
    request.requests_failed + request.histogram.count_above(limit)
}

fn time_taken(request: &RequestReport) -> f64 {
    request.requests as f64 * request.latency_microseconds.mean
}
