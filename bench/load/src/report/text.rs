//! A report for people, and its histogram for plotters.

use std::fmt;
use std::io::{self, Write};

use super::{Direction, Latency, Report};
use crate::units::{microseconds, short};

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
        for (name, count, times) in [
            ("TCP", self.connections, &self.tcp_handshake_microseconds),
            ("TLS", self.tls_handshakes, &self.tls_handshake_microseconds),
        ] {
            if count > 0 {
                let [p50, p99] = [times.p50, times.p99].map(microseconds);
                rows.push((name, format!("{count} handshakes, p50 {p50}, p99 {p99}")));
            }
        }
        if !self.statuses.is_empty() {
            let statuses = self.statuses.iter();
            let parts: Vec<_> = statuses
                .map(|(status, n)| format!("{status}: {n}"))
                .collect();
            rows.push(("Statuses", parts.join(", ")));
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
        rows
    }

    fn outcomes(&self) -> String {
        let mut text = format!(
            "{}: {} answered, {} failed, {} unsent",
            self.requests_scheduled, self.requests, self.requests_failed, self.requests_unsent
        );
        if self.requests_resent > 0 {
            text += &format!(" ({} sent again after a close)", self.requests_resent);
        }
        text
    }

    pub(crate) fn describe_verdict(&self) -> Option<String> {
        let goal = self.max_p99.as_ref()?;
        let limit = microseconds(goal.microseconds);
        Some(match self.p99_of_scheduled() {
            Some(p99) if goal.met => format!("p99 of {} is within {limit}", microseconds(p99)),
            Some(p99) => format!("p99 of {} is over {limit}", microseconds(p99)),
            None => format!("p99 is over {limit}, since more than 1% got no good reply"),
        })
    }

    /// The percentile distribution that HdrHistogram's plotters read.
    pub(crate) fn write_hgrm(&self, out: &mut impl Write) -> io::Result<()> {
        const PER_MILLISECOND: f64 = 1e6;
        let histogram = &self.counters.latency;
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

impl fmt::Display for Latency {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self
            .percentiles()
            .map(|(name, it)| format!("{name} {}", microseconds(it)));
        out.write_str(&parts.join(", "))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = self.describe_verdict().map(|text| ("Verdict", text));
        let mut rows = self.rows().into_iter().chain(verdict);
        rows.try_for_each(|(name, text)| writeln!(out, "{name:<13}{text}"))
    }
}
