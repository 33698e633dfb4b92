//! A report for people, and its histogram for plotters.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};

use super::{Direction, Missing, Report, RequestReport};
use crate::counters::Failure;
use crate::table::Table;
use crate::units::{microseconds, percent, short};

/// Of a larger mix, the text shows the requests with the most failures and then the slowest.
const MAX_TEXT_REQUESTS: usize = 20;

fn describe_statuses(statuses: &BTreeMap<u16, u64>) -> String {
    Vec::from_iter(statuses.iter().map(|(status, n)| format!("{status}: {n}"))).join(", ")
}

fn describe_errors(errors: &BTreeMap<String, u64>, statuses: &BTreeMap<u16, u64>) -> String {
    let describe = |(kind, count): (&String, &u64)| match Vec::from_iter(statuses.keys())[..] {
        [status] if kind == Failure::Status.name() => format!("{count} status {status}"),
        [_, ..] if kind == Failure::Status.name() => {
            format!("{count} status ({})", describe_statuses(statuses))
        }
        _ => format!("{count} {kind}"),
    };
    match Vec::from_iter(errors.iter().filter(|it| *it.1 > 0).map(describe)) {
        parts if parts.is_empty() => "none".into(),
        parts => parts.join(", "),
    }
}

impl RequestReport {
    pub fn describe_errors(&self) -> String {
        describe_errors(&self.errors, &self.unexpected_statuses)
    }
}

impl Report {
    /// The summary, as a name and a text for each line.
    pub(crate) fn rows(&self) -> Vec<(&'static str, String)> {
        let seconds = self.seconds;
        let counted = |rate, count| format!("{}/s ({count} in {seconds:.2} s)", short(rate));
        let mut rows = vec![
            ("Requests", counted(self.requests_per_second, self.requests)),
            ("Scheduled", self.outcomes()),
            (
                "Connections",
                counted(self.connections_per_second, self.connections),
            ),
            ("Sent", self.sent.to_string()),
            ("Received", self.received.to_string()),
        ];
        if self.requests > 0 {
            rows.push(("Latency", self.latency_microseconds.to_string()));
        }
        let resumed = match self.tls_handshakes_resumed {
            0 => String::new(),
            count => format!(" ({count} resumed)"),
        };
        for (name, count, more, times) in [
            (
                "TCP",
                self.connections,
                "",
                &self.tcp_handshake_microseconds,
            ),
            (
                "TLS",
                self.tls_handshakes,
                &resumed,
                &self.tls_handshake_microseconds,
            ),
        ] {
            if count > 0 && !self.missing.contains(&Missing::HandshakeTimes) {
                let [p50, p99] = [times.p50, times.p99].map(microseconds);
                rows.push((
                    name,
                    format!("{count} handshakes{more}, p50 {p50}, p99 {p99}"),
                ));
            }
        }
        if let Some(allowed) = self.server_max_streams {
            rows.push((
                "Streams",
                format!("the server allows only {allowed} on each connection"),
            ));
        }
        if !self.statuses.is_empty() {
            rows.push(("Statuses", describe_statuses(&self.statuses)));
        }
        if self.is_behind() {
            let unsent = self.requests_unsent;
            rows.push(("Behind", format!("{unsent} requests were due but not sent")));
        }
        rows.push(("Errors", self.describe_errors()));
        rows.extend(self.describe_limits().map(|text| ("Limit", text)));
        if self.warmup_only {
            rows.push(("Interrupted", "these are the warm-up's figures".into()));
        } else if self.interrupted {
            rows.push(("Interrupted", "the run was ended early".into()));
        }
        rows.extend(self.warnings.iter().map(|text| ("Warning", text.clone())));
        rows.extend(self.describe_missing().map(|text| ("Missing", text)));
        rows
    }

    pub(crate) fn describe_missing(&self) -> Option<String> {
        let names = Vec::from_iter(self.missing.iter().map(|it| it.describe()));
        (!names.is_empty())
            .then(|| format!("an earlier release did not record {}", names.join(", ")))
    }

    pub fn describe_errors(&self) -> String {
        let counts = describe_errors(&self.errors, &self.unexpected_statuses);
        match self
            .error_detail
            .as_ref()
            .filter(|_| self.error_count() > 0)
        {
            Some(detail) => format!("{counts} ({detail})"),
            None => counts,
        }
    }

    pub(super) fn describe_server_failures(&self) -> String {
        let (share, errors) = (percent(self.error_share()), self.describe_errors());
        if self.errors_of(Failure::Status) == self.error_count() {
            format!("the server refused {share} of the requests ({errors})")
        } else {
            format!("{share} of the requests failed ({errors})")
        }
    }

    /// A row for each request of the mix, or for the `max_rows` worst.
    pub(crate) fn mix_table(&self, max_rows: usize) -> Option<Table> {
        let mut requests = Vec::from_iter(&self.mix);
        if requests.len() > max_rows {
            let key = |it: &RequestReport| (it.requests_failed, it.latency_microseconds.p99 as u64);
            requests.sort_by_key(|it| std::cmp::Reverse(key(it)));
        }
        let headings = "Request Answered Failed p50 p90 p99 p99.9 p99.99 max Errors";
        let mut table = Table::new(headings.split(' '), &[0, 9]);
        for request in requests.iter().take(max_rows) {
            let mut row = vec![request.name.clone()];
            row.extend([request.requests, request.requests_failed].map(|it| it.to_string()));
            row.extend(request.latency_microseconds.cells(request.requests));
            row.push(request.describe_errors());
            table.rows.push(row);
        }
        (!requests.is_empty()).then_some(table)
    }

    pub(crate) fn write_mix(&self, out: &mut fmt::Formatter<'_>, caption: &str) -> fmt::Result {
        if let Some(table) = self.mix_table(MAX_TEXT_REQUESTS) {
            write!(out, "\n{caption}{table}")?;
        }
        match self.mix.len().saturating_sub(MAX_TEXT_REQUESTS) {
            0 => Ok(()),
            more => writeln!(out, "and {more} more, which --json and --html show"),
        }
    }

    fn outcomes(&self) -> String {
        let mut text = format!(
            "{}: {} answered, {} failed, {} unsent",
            self.requests_scheduled, self.requests, self.requests_failed, self.requests_unsent
        );
        if self.requests_resent > 0 {
            text += &format!(" ({} sent again)", self.requests_resent);
        }
        text
    }

    /// The percentile distribution that HdrHistogram's plotters read.
    pub(crate) fn write_hgrm(&self, out: &mut impl Write) -> io::Result<()> {
        const PER_MILLISECOND: f64 = 1e6;
        let histogram = self
            .distribution()
            .cloned()
            .unwrap_or_default()
            .to_histogram(3);
        writeln!(
            out,
            "       Value     Percentile TotalCount 1/(1-Percentile)\n"
        )?;
        let mut total = 0;
        for step in histogram.iter_quantiles(5) {
            total += step.count_since_last_iteration();
            let value = step.value_iterated_to() as f64 / PER_MILLISECOND;
            let quantile = step.quantile_iterated_to();
            write!(out, "{value:12.6} {quantile:.12} {total:10}")?;
            if quantile < 1.0 {
                write!(out, " {:14.2}", 1.0 / (1.0 - quantile))?;
            }
            writeln!(out)?;
        }
        let [mean, deviation, max] = [histogram.mean(), histogram.stdev(), histogram.max() as f64]
            .map(|nanoseconds| nanoseconds / PER_MILLISECOND);
        writeln!(
            out,
            "#[Mean    = {mean:12.6}, StdDeviation   = {deviation:12.6}]"
        )?;
        writeln!(out, "#[Max     = {max:12.6}, Total count    = {total:12}]")?;
        out.flush()
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [packets, bits] = [self.packets_per_second, self.bits_per_second].map(short);
        write!(out, "{packets} packets/s, {bits} bit/s")?;
        match self.share_of_line_rate {
            Some(share) => write!(out, ", {:.1}% of line rate", share * 100.0),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdicts = self
            .verdicts()
            .into_iter()
            .map(|(_, text)| ("Verdict", text));
        let mut rows = self.rows().into_iter().chain(verdicts);
        rows.try_for_each(|(name, text)| writeln!(out, "{name:<13}{text}"))?;
        self.write_mix(out, "")
    }
}
