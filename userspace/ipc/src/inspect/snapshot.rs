//! Every counter at one moment. As JSON, this is the output of `shunt stats --json`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::processes::ProcessUsage;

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
    /// What keeps clients from being served now, each with its remedy.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The sums over the workers, and what belongs to none of them.
    pub total: Figures,
    pub workers: Vec<WorkerFigures>,
    /// The attached processes, or `None` if the stack is no daemon.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub processes: Option<Vec<ProcessUsage>>,
}

impl Figures {
    /// Adds `value` to a figure, which starts at zero.
    pub fn add(&mut self, group: &str, name: &str, value: u64) {
        let group = self.0.entry(group.to_owned()).or_default();
        let sum = group.entry(name.to_owned()).or_default();
        *sum = sum.wrapping_add(value);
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

/// Whether a figure counts lost frames. Its name is then the reason. An application's never does.
pub fn is_drop(group: &str, name: &str) -> bool {
    ["xdp", "kernel", "ring", "worker", "tcp"].contains(&group)
        && (name.starts_with("drop") || name.ends_with("_dropped") || name == "rx_ring_full")
}
