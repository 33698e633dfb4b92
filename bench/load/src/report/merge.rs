//! One report from those of several machines that ran at the same time.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::iter::Sum;
use std::time::SystemTime;

use super::gates::LatencyGate;
use super::limits::GeneratorHealth;
use super::parts::Histograms;
use super::{Direction, FORMAT_VERSION, Interval, Missing, Report, RequestReport, Settings};
use crate::distribution::{Distribution, Latency};
use crate::units::digits;

/// Runs whose starts or lengths differ by more than this share of the longest did not run together.
const MAX_SKEW: f64 = 0.1;

fn sum<P, T: Sum>(parts: &[&P], figure: impl Fn(&P) -> T) -> T {
    parts.iter().map(|part| figure(part)).sum()
}

fn max<P>(parts: &[&P], figure: impl Fn(&P) -> f64) -> f64 {
    parts.iter().map(|part| figure(part)).fold(0.0, f64::max)
}

fn sum_by_key<P, K: Clone + Ord>(
    parts: &[&P],
    map: fn(&P) -> &BTreeMap<K, u64>,
) -> BTreeMap<K, u64> {
    let mut sums = BTreeMap::new();
    for (key, count) in parts.iter().flat_map(|part| map(part)) {
        *sums.entry(key.clone()).or_default() += count;
    }
    sums
}

/// `None` unless every part has it.
fn merged<P>(parts: &[&P], of: impl Fn(&P) -> Option<&Distribution>) -> Option<Distribution> {
    let each: Option<Vec<_>> = parts.iter().map(|part| of(part)).collect();
    Some(Distribution::merged(each?.into_iter()))
}

impl Report {
    /// There is at least one part. The result lacks whatever any part lacks.
    pub(crate) fn merged(parts: &[&Self]) -> Self {
        let missing: BTreeSet<_> = parts.iter().flat_map(|it| it.missing.clone()).collect();
        let having = |figure| {
            if missing.contains(&figure) {
                &[]
            } else {
                parts
            }
        };
        let histograms = Histograms::merged(parts);
        let latency =
            |parts: &[&Self], of: fn(&Self) -> _, times: fn(&Histograms) -> &Distribution| {
                Latency::merged(
                    parts.iter().map(|it| of(it)),
                    histograms.as_ref().map(times),
                )
            };
        let titles = distinct(parts, |it| it.title.clone());
        Self {
            format_version: FORMAT_VERSION,
            title: titles.join(", "),
            started_at: (having(Missing::StartTime)
                .iter()
                .filter_map(|it| it.started_at.clone()))
            .min(),
            settings: Settings {
                machines: sum(parts, |it| it.settings.machines),
                workers: sum(parts, |it| it.settings.workers),
                connections: sum(parts, |it| it.settings.connections),
                rate: sum(parts, |it| it.settings.rate),
                ..parts[0].settings.clone()
            },
            seconds: max(parts, |it| it.seconds),
            interrupted: parts.iter().any(|it| it.interrupted),
            warmup_only: parts.iter().any(|it| it.warmup_only),
            requests_scheduled: sum(parts, |it| it.requests_scheduled),
            requests: sum(parts, |it| it.requests),
            requests_failed: sum(parts, |it| it.requests_failed),
            requests_unsent: sum(parts, |it| it.requests_unsent),
            requests_late: sum(parts, |it| it.requests_late),
            requests_resent: sum(parts, |it| it.requests_resent),
            requests_per_second: sum(parts, |it| it.requests_per_second),
            connections: sum(parts, |it| it.connections),
            connections_per_second: sum(parts, |it| it.connections_per_second),
            tls_handshakes: sum(parts, |it| it.tls_handshakes),
            tls_handshakes_resumed: sum(parts, |it| it.tls_handshakes_resumed),
            server_max_streams: parts.iter().filter_map(|it| it.server_max_streams).min(),
            sent: Direction::merged(&Vec::from_iter(parts.iter().map(|it| &it.sent))),
            received: Direction::merged(&Vec::from_iter(parts.iter().map(|it| &it.received))),
            latency_microseconds: latency(
                parts,
                |it| (it.requests, it.latency_microseconds),
                |it| &it.latency,
            ),
            tcp_handshake_microseconds: latency(
                having(Missing::HandshakeTimes),
                |it| (it.connections, it.tcp_handshake_microseconds),
                |it| &it.tcp_handshake,
            ),
            tls_handshake_microseconds: latency(
                parts,
                |it| (it.tls_handshakes, it.tls_handshake_microseconds),
                |it| &it.tls_handshake,
            ),
            statuses: sum_by_key(having(Missing::Statuses), |it| &it.statuses),
            unexpected_statuses: sum_by_key(having(Missing::Statuses), |it| {
                &it.unexpected_statuses
            }),
            errors: sum_by_key(parts, |it| &it.errors),
            error_detail: parts.iter().find_map(|it| it.error_detail.clone()),
            generator: GeneratorHealth::merged(parts.iter().map(|it| &it.generator)),
            max_p99: LatencyGate::of_all(parts.iter().map(|it| it.max_p99.as_ref())),
            max_errors: None,
            min_rate: None,
            mix: merge_mixes(having(Missing::Mix)),
            series: merge_series(having(Missing::Series)),
            warnings: warnings(parts),
            histograms,
            missing,
        }
    }

    /// A run of one request has no mix. Beside other requests, it is reported as one of them.
    fn as_request(&self) -> Option<RequestReport> {
        Some(RequestReport {
            name: self.title.clone(),
            requests: self.requests,
            requests_failed: self.requests_failed,
            latency_microseconds: self.latency_microseconds,
            statuses: self.statuses.clone(),
            unexpected_statuses: self.unexpected_statuses.clone(),
            errors: (self.errors.clone().into_iter().filter(|it| it.1 > 0)).collect(),
            histogram: self.distribution()?.clone(),
        })
    }
}

impl Histograms {
    fn merged(parts: &[&Report]) -> Option<Self> {
        Some(Self {
            latency: merged(parts, Report::distribution)?,
            tcp_handshake: merged(parts, |it| Some(&it.histograms.as_ref()?.tcp_handshake))?,
            tls_handshake: merged(parts, |it| Some(&it.histograms.as_ref()?.tls_handshake))?,
        })
    }
}

impl Direction {
    /// The share of line rate is that of the fullest link.
    fn merged(parts: &[&Self]) -> Self {
        Self {
            packets_per_second: sum(parts, |it| it.packets_per_second),
            bits_per_second: sum(parts, |it| it.bits_per_second),
            share_of_line_rate: (parts.iter().filter_map(|it| it.share_of_line_rate))
                .reduce(f64::max),
        }
    }
}

fn distinct(parts: &[&Report], text: impl Fn(&Report) -> String) -> Vec<String> {
    Vec::from_iter(BTreeSet::from_iter(parts.iter().map(|it| text(it))))
}

fn merge_mixes(parts: &[&Report]) -> Vec<RequestReport> {
    let singles = parts.iter().filter(|it| it.mix.is_empty());
    let singles = Vec::from_iter(singles.filter_map(|it| it.as_request()));
    let (mut groups, mut indices) = (Vec::<Vec<_>>::new(), HashMap::new());
    for request in parts.iter().flat_map(|it| &it.mix).chain(&singles) {
        let index = *indices.entry(&request.name).or_insert(groups.len());
        groups.resize_with(groups.len().max(index + 1), Vec::new);
        groups[index].push(request);
    }
    let merge = |parts: &Vec<&RequestReport>| {
        let histogram = Distribution::merged(parts.iter().map(|it| &it.histogram));
        let latencies = parts
            .iter()
            .map(|it| (it.requests, it.latency_microseconds));
        RequestReport {
            name: parts[0].name.clone(),
            requests: sum(parts, |it| it.requests),
            requests_failed: sum(parts, |it| it.requests_failed),
            latency_microseconds: Latency::merged(latencies, Some(&histogram)),
            statuses: sum_by_key(parts, |it| &it.statuses),
            unexpected_statuses: sum_by_key(parts, |it| &it.unexpected_statuses),
            errors: sum_by_key(parts, |it| &it.errors),
            histogram,
        }
    };
    groups
        .iter()
        .filter(|_| groups.len() > 1)
        .map(merge)
        .collect()
}

/// Each run's seconds count from its own start. The longest run's intervals are the result's, and
/// each interval of another run joins the one that its middle falls in.
fn merge_series(parts: &[&Report]) -> Vec<Interval> {
    let longest = parts.iter().max_by(|a, b| a.seconds.total_cmp(&b.seconds));
    let Some(grid @ [_, ..]) = longest.map(|it| &it.series[..]) else {
        return Vec::new();
    };
    let mut groups = vec![Vec::new(); grid.len()];
    for interval in parts.iter().flat_map(|it| &it.series) {
        let middle = interval.at_seconds - interval.seconds / 2.0;
        let index = grid.partition_point(|it| it.at_seconds < middle);
        groups[index.min(grid.len() - 1)].push(interval);
    }
    let merge = |(slot, parts): (&Interval, &Vec<&Interval>)| {
        let (requests, histogram) = (
            sum(parts, |it| it.requests),
            merged(parts, |it| it.histogram.as_ref()),
        );
        let latencies = parts
            .iter()
            .filter_map(|it| Some((it.requests, it.latency_microseconds?)));
        let in_time = sum(parts, |it| it.requests_per_second * it.seconds).round() as u64;
        Interval {
            requests,
            requests_per_second: super::per_second(in_time, slot.seconds),
            errors: sum(parts, |it| it.errors),
            latency_microseconds: (requests > 0)
                .then(|| Latency::merged(latencies, histogram.as_ref())),
            histogram,
            ..*slot
        }
    };
    grid.iter().zip(&groups).map(merge).collect()
}

fn warnings(parts: &[&Report]) -> Vec<String> {
    let mut warnings = Vec::from_iter(parts.iter().flat_map(|it| it.warnings.clone()));
    let start = |it: &&Report| {
        humantime::parse_rfc3339(it.started_at.as_ref().filter(|it| it.is_ascii())?).ok()
    };
    let starts: Vec<SystemTime> = parts.iter().filter_map(start).collect();
    let skew = starts.iter().max().zip(starts.iter().min());
    let skew = skew.and_then(|(last, first)| last.duration_since(*first).ok());
    let (skew, longest) = (
        skew.unwrap_or_default().as_secs_f64(),
        max(parts, |it| it.seconds),
    );
    let shortfall = max(parts, |it| longest - it.seconds);
    for (what, seconds) in [("starts", skew), ("lengths", shortfall)] {
        if seconds > longest * MAX_SKEW {
            warnings.push(format!(
                "the runs' {what} differ by up to {} s, so the sum of their rates did not hold \
                 throughout: give them the same --start-at and -d",
                digits(seconds)
            ));
        }
    }
    let servers = distinct(parts, |it| it.settings.server.to_string());
    let protocols = distinct(parts, |it| it.settings.describe_protocol());
    for values in [servers, protocols].into_iter().filter(|it| it.len() > 1) {
        warnings.push(format!("the runs differ: {}", values.join("; ")));
    }
    let runs = distinct(parts, |it| {
        format!("{:?} {}", it.started_at, it.latency_microseconds.mean)
    });
    if runs.len() < parts.len() && parts.iter().all(|it| it.requests > 0) {
        warnings.push("the same run is counted more than once".into());
    }
    warnings
}
