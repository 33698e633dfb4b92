//! The report in words, for the terminal and for the page.

use std::collections::BTreeMap;
use std::fmt;

use shunt_load::units::{digits, microseconds, short};

use super::{Check, Measurement, Mode, ModeResult, Report, Status, Workload};
use crate::machine::Machine;

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Passed => "passed",
            Self::Warning => "warning",
            Self::Failed => "FAILED",
            Self::Skipped => "skipped",
        })
    }
}

impl fmt::Display for Check {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}, {}", self.name, self.status, self.detail)
    }
}

impl Measurement {
    fn figure(&self) -> String {
        match self.workload {
            Workload::Latency => microseconds(self.value),
            Workload::Download | Workload::Upload => format!("{} Gbit/s", digits(self.value / 1e9)),
            Workload::Requests | Workload::Connections => format!("{}/s", short(self.value)),
        }
    }

    /// The lines that go under the figure.
    fn comparisons(&self) -> [Option<String>; 3] {
        [
            (self.workload == Workload::Latency)
                .then(|| format!("p99 {}", microseconds(self.p99_microseconds))),
            self.share_of_line_rate
                .map(|share| format!("{}% of line rate", digits(share * 100.0))),
            self.times_kernel
                .map(|ratio| format!("{ratio:.2}x the kernel")),
        ]
    }

    fn lines(&self) -> Vec<String> {
        let comparisons = self.comparisons().into_iter().flatten();
        [self.figure()].into_iter().chain(comparisons).collect()
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.lines().join(", "))
    }
}

impl ModeResult {
    pub fn outcome(&self) -> String {
        match &self.reason {
            Some(reason) => format!("{}, {reason}", self.status),
            None => self.status.to_string(),
        }
    }
}

fn describe(machine: &Machine) -> String {
    let speed = machine
        .link_bits_per_second
        .map(|speed| format!("{} Gbit/s", speed / 1e9));
    format!(
        "{} ({}, {}, MTU {}), queues: {}, workers: {}, {}, Linux {}, Shunt {}",
        machine.interface,
        machine.driver,
        speed.as_deref().unwrap_or("speed unknown"),
        machine.mtu,
        machine.queues,
        machine.worker_cpus.len(),
        machine.cpu,
        machine.kernel,
        machine.shunt_version,
    )
}

/// A label, and for each mode the lines of a cell.
pub(super) type Row = (String, Vec<Vec<String>>);

impl Report {
    pub(super) fn machines(&self) -> [(&'static str, String); 2] {
        let mode = self.client_mode.map(|mode| format!(", {mode} mode"));
        let client = describe(&self.client) + &mode.unwrap_or_default();
        [("Server", describe(&self.server)), ("Client", client)]
    }

    /// The first row names the modes.
    pub(super) fn table(&self) -> Vec<Row> {
        let row = |label: &str, cell: &dyn Fn(&ModeResult) -> Option<Vec<String>>| {
            let cells = self
                .modes
                .iter()
                .map(|it| cell(it).unwrap_or_else(|| vec!["-".into()]));
            (label.to_owned(), cells.collect())
        };
        let heading = |mode: Mode| match Some(mode) == self.default_mode {
            true => format!("{mode} (default)"),
            false => mode.to_string(),
        };
        let mut rows = vec![
            row("", &|it| Some(vec![heading(it.mode)])),
            row("result", &|it| Some(vec![it.status.to_string()])),
        ];
        for Check { name, .. } in self.modes.iter().flat_map(|it| &it.checks) {
            if rows.iter().all(|(label, _)| label != name) {
                rows.push(row(name, &|result| {
                    let check = result.checks.iter().find(|it| it.name == *name)?;
                    Some(vec![check.status.to_string()])
                }));
            }
        }
        if self.modes.iter().any(|it| !it.measurements.is_empty()) {
            rows.extend(
                Workload::ALL
                    .map(|it| row(it.title(), &|result| Some(result.measurement(it)?.lines()))),
            );
        }
        rows
    }

    /// What the table and the verdict leave unexplained.
    pub(super) fn remarks(&self) -> Vec<String> {
        let mut modes_of_remark = BTreeMap::<_, Vec<_>>::new();
        for result in &self.modes {
            let checks = result.checks.iter();
            let odd = checks.filter(|it| matches!(it.status, Status::Warning | Status::Skipped));
            let skipped = (result.status == Status::Skipped).then(|| result.outcome());
            for remark in odd.map(Check::to_string).chain(skipped) {
                modes_of_remark
                    .entry(remark)
                    .or_default()
                    .push(result.mode.to_string());
            }
        }
        let mut remarks = self.notes.clone();
        for (remark, modes) in modes_of_remark {
            remarks.push(format!("{}: {remark}", modes.join(", ")));
        }
        for (side, machine) in [("server", &self.server), ("client", &self.client)] {
            remarks.extend(
                machine
                    .warnings
                    .iter()
                    .map(|it| format!("On the {side}, {it}")),
            );
        }
        if self.line_bits_per_second.is_none() {
            remarks.push(
                "The link's speed is unknown. For shares of line rate, give --link-speed".into(),
            );
        }
        remarks
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (side, description) in self.machines() {
            writeln!(out, "{side}: {description}")?;
        }
        writeln!(out)?;
        for (label, cells) in self.table().iter().filter(|_| !self.modes.is_empty()) {
            for index in 0..cells.iter().map(Vec::len).max().unwrap_or(0) {
                let mut line = format!("{:<17}", if index == 0 { label } else { "" });
                for cell in cells {
                    line += &format!("{:<21}", cell.get(index).map_or("", String::as_str));
                }
                writeln!(out, "{}", line.trim_end())?;
            }
        }
        writeln!(out)?;
        (self.remarks().iter()).try_for_each(|remark| writeln!(out, "- {remark}"))?;
        writeln!(out, "\nVerdict: {}", self.verdict)?;
        if let Some(bottleneck) = &self.bottleneck {
            writeln!(out, "Bottleneck: {}", bottleneck.detail)?;
        }
        (self.recommended_config.iter())
            .try_for_each(|it| write!(out, "\nRecommended shunt.toml:\n\n{it}"))
    }
}
