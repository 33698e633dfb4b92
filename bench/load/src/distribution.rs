//! Latency as a report holds it: a histogram that can be merged, and its percentiles.

use std::fmt;
use std::str::FromStr;

use hdrhistogram::Histogram;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::counters::histogram;
use crate::units::microseconds;

/// No figure of a real run is larger, and sums of thousands of such figures do not overflow.
pub const MAX_FIGURE: u64 = 1_000_000_000_000_000;

/// The buckets that are not empty, in rising order: each one's highest time in nanoseconds, and its
/// count. In JSON it is one string of `TIME:COUNT` pairs, which stays on one line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Distribution(Vec<(u64, u64)>);

impl Distribution {
    pub fn of(histogram: &Histogram<u64>) -> Self {
        let buckets = histogram.iter_recorded();
        Self(Vec::from_iter(
            buckets.map(|it| (it.value_iterated_to(), it.count_at_value())),
        ))
    }

    pub fn to_histogram(&self, significant_digits: u8) -> Histogram<u64> {
        let mut histogram = histogram(significant_digits);
        for &(time, count) in &self.0 {
            histogram.saturating_record_n(time, count);
        }
        histogram
    }

    pub fn merged<'a>(parts: impl Iterator<Item = &'a Self>) -> Self {
        Self::sorted(parts.flat_map(|part| part.0.iter().copied()).collect())
    }

    fn sorted(mut buckets: Vec<(u64, u64)>) -> Self {
        buckets.sort_unstable();
        let sum = |same: &[(u64, u64)]| (same[0].0, same.iter().map(|it| it.1).sum());
        Self(buckets.chunk_by(|a, b| a.0 == b.0).map(sum).collect())
    }

    pub fn count(&self) -> u64 {
        self.count_above(-1.0)
    }

    pub fn count_above(&self, microseconds: f64) -> u64 {
        let above = self.0.iter().filter(|it| it.0 as f64 / 1e3 > microseconds);
        above.map(|it| it.1).sum()
    }

    /// In microseconds. The fastest has rank 1.
    pub fn at_rank(&self, rank: u64) -> Option<f64> {
        let mut seen = 0;
        let bucket = self.0.iter().find(|(_, count)| {
            seen += count;
            seen >= rank
        });
        bucket.map(|(time, _)| *time as f64 / 1e3)
    }

    /// In microseconds, and zero if there are no times.
    pub fn at_quantile(&self, quantile: f64) -> f64 {
        let rank = (quantile * self.count() as f64).ceil() as u64;
        self.at_rank(rank).unwrap_or(0.0)
    }
}

impl FromStr for Distribution {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut total = 0u64;
        let bucket = |pair: &str| {
            let (time, count) = pair.split_once(':')?;
            let (time, count) = (time.parse().ok()?, count.parse().ok()?);
            total = total.checked_add(count).filter(|it| *it <= MAX_FIGURE)?;
            Some((time, count))
        };
        let buckets: Option<_> = text.split_whitespace().map(bucket).collect();
        buckets.map(Self::sorted).ok_or("a histogram is damaged")
    }
}

impl Serialize for Distribution {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let pairs = self.0.iter().map(|(time, count)| format!("{time}:{count}"));
        serializer.serialize_str(&Vec::from_iter(pairs).join(" "))
    }
}

impl<'de> Deserialize<'de> for Distribution {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        (String::deserialize(deserializer)?.parse()).map_err(serde::de::Error::custom)
    }
}

/// In microseconds. A percentile that is not known is NaN, which is null in JSON.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Latency {
    min: f64,
    pub mean: f64,
    #[serde(deserialize_with = "nan_if_null")]
    pub p50: f64,
    #[serde(deserialize_with = "nan_if_null")]
    p90: f64,
    #[serde(deserialize_with = "nan_if_null")]
    pub p99: f64,
    #[serde(deserialize_with = "nan_if_null")]
    p99_9: f64,
    #[serde(deserialize_with = "nan_if_null")]
    p99_99: f64,
    pub max: f64,
}

fn nan_if_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or(f64::NAN))
}

impl Latency {
    pub(crate) fn of(nanoseconds: &Histogram<u64>) -> Self {
        let at = |quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1e3;
        Self::new(at(0.0), nanoseconds.mean() / 1e3, at(1.0), at)
    }

    fn new(min: f64, mean: f64, max: f64, at: impl Fn(f64) -> f64) -> Self {
        Self {
            min,
            mean,
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p99_9: at(0.999),
            p99_99: at(0.9999),
            max,
        }
    }

    /// Of all the times of several parts, each given with their number. The percentiles come from
    /// the merged `distribution`, and cannot be known without it.
    pub(crate) fn merged(
        parts: impl Iterator<Item = (u64, Self)>,
        distribution: Option<&Distribution>,
    ) -> Self {
        let parts = Vec::from_iter(parts.filter(|(count, _)| *count > 0));
        match parts[..] {
            [] => return Self::default(),
            [(_, only)] => return only,
            _ => {}
        }
        let count: f64 = parts.iter().map(|(count, _)| *count as f64).sum();
        let sum: f64 = parts
            .iter()
            .map(|(count, it)| *count as f64 * it.mean)
            .sum();
        let min = parts.iter().map(|it| it.1.min).fold(f64::MAX, f64::min);
        let max = parts.iter().map(|it| it.1.max).fold(0.0, f64::max);
        let at = |quantile| distribution.map_or(f64::NAN, |it| it.at_quantile(quantile).min(max));
        Self::new(min, sum / count, max, at)
    }

    /// The percentiles of `count` times, for a table.
    pub(crate) fn cells(&self, count: u64) -> [String; 6] {
        (self.percentiles()).map(|(_, time)| microseconds(if count > 0 { time } else { f64::NAN }))
    }

    pub(crate) fn percentiles(&self) -> [(&'static str, f64); 6] {
        [
            ("p50", self.p50),
            ("p90", self.p90),
            ("p99", self.p99),
            ("p99.9", self.p99_9),
            ("p99.99", self.p99_99),
            ("max", self.max),
        ]
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self
            .percentiles()
            .map(|(name, it)| format!("{name} {}", microseconds(it)));
        out.write_str(&parts.join(", "))
    }
}
