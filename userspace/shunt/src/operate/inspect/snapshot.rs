//! Every counter at one moment. As JSON, this is the output of `shunt stats --json`.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use crate::Metrics;
use crate::operate::running::Running;

/// Values by group and name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures(BTreeMap<String, BTreeMap<String, u64>>);

#[derive(Clone, Serialize, Deserialize)]
pub struct WorkerFigures {
    pub cpu: usize,
    pub counters: Figures,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub format_version: u32,
    pub interface: String,
    pub attach_mode: String,
    pub copy_mode: String,
    pub uptime_seconds: f64,
    /// Earlier processes that are finishing their connections, which these figures leave out.
    #[serde(default)]
    pub draining_processes: Vec<u32>,
    /// The sums over the workers, and what belongs to none of them.
    pub total: Figures,
    pub workers: Vec<WorkerFigures>,
}

impl Figures {
    fn sum<'a>(all: impl IntoIterator<Item = &'a Metrics>) -> Self {
        let mut figures = Self::default();
        for metric in all.into_iter().flat_map(Metrics::iter) {
            let group = figures.0.entry(metric.group.to_owned()).or_default();
            let sum = group.entry(metric.name.to_owned()).or_default();
            *sum = sum.wrapping_add(metric.value);
        }
        figures
    }

    pub fn get(&self, group: &str, name: &str) -> Option<u64> {
        self.0.get(group)?.get(name).copied()
    }

    /// Each group, name and value, in the order in which a frame meets the groups.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str, u64)> {
        let layers = ["xdp", "ring", "worker", "tcp", "http"];
        let mut groups: Vec<_> = self.0.iter().collect();
        groups.sort_by_key(|(group, _)| layers.iter().take_while(|layer| layer != group).count());
        groups.into_iter().flat_map(|(group, figures)| {
            figures
                .iter()
                .map(|(name, value)| (group.as_str(), name.as_str(), *value))
        })
    }
}

impl Snapshot {
    pub(super) fn take(running: &Running) -> io::Result<Self> {
        let stack = &running.stack;
        let statistics = stack.statistics()?;
        let workers = stack.cpus().iter().zip(statistics.workers());
        let worker = |(cpu, metrics): (&usize, _)| WorkerFigures {
            cpu: *cpu,
            counters: Figures::sum([metrics]),
        };
        Ok(Self {
            format_version: 1,
            interface: running.interface.clone(),
            attach_mode: stack.attach_mode().to_string(),
            copy_mode: stack.copy_mode().to_string(),
            uptime_seconds: running.started.elapsed().as_secs_f64(),
            draining_processes: stack.draining_processes(),
            total: Figures::sum(statistics.workers().iter().chain([statistics.shared()])),
            workers: workers.map(worker).collect(),
        })
    }

    /// Says that earlier processes are draining, if any is.
    pub fn draining(&self) -> Option<String> {
        let numbers: Vec<_> = self.draining_processes.iter().map(u32::to_string).collect();
        let plural = if numbers.len() > 1 { "es" } else { "" };
        (!numbers.is_empty()).then(|| {
            format!(
                "earlier process{plural} {} still draining",
                numbers.join(", ")
            )
        })
    }

    pub fn headline(&self) -> String {
        let uptime = std::time::Duration::from_secs(self.uptime_seconds as u64);
        format!(
            "{}: {} XDP, {} mode, up {}{}",
            self.interface,
            self.attach_mode,
            self.copy_mode,
            humantime::format_duration(uptime),
            self.draining()
                .map_or(String::new(), |note| format!(", {note}"))
        )
    }
}
