//! The result of a run. Its fields are those of the JSON, and so permanent.

mod conclusion;
mod html;
mod redact;
mod text;

use std::{fmt, io};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use shunt::{AttachMode, CopyMode, Stack};

use crate::machine::Machine;

/// Rises only when a field changes its meaning or goes away.
const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Report {
    format_version: u32,
    /// The run came to its end, and the default mode passed.
    pub passed: bool,
    verdict: String,
    /// What Shunt chooses with no settings. If it does not start, `default_error` says why.
    pub default_mode: Option<Mode>,
    pub default_error: Option<String>,
    recommended_mode: Option<Mode>,
    recommended_config: Option<String>,
    bottleneck: Option<Bottleneck>,
    pub quick: bool,
    /// Of the slower of the two links.
    pub line_bits_per_second: Option<f64>,
    pub server: Machine,
    pub client: Machine,
    /// Of the client's load generator.
    pub client_mode: Option<Mode>,
    pub modes: Vec<ModeResult>,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// The baseline, with no Shunt on the server.
    Kernel,
    ZeroCopy,
    Copy,
    Generic,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Passed,
    Warning,
    Failed,
    Skipped,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ModeResult {
    pub mode: Mode,
    pub status: Status,
    /// Why it failed or was skipped.
    pub reason: Option<String>,
    pub checks: Vec<Check>,
    pub measurements: Vec<Measurement>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub status: Status,
    detail: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Workload {
    Requests,
    Connections,
    Download,
    Upload,
    Latency,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Measurement {
    pub workload: Workload,
    pub connections: usize,
    /// For latency, the median.
    pub value: f64,
    pub unit: String,
    pub p99_microseconds: f64,
    /// From 0 to 1, in the fuller direction, with Ethernet's framing.
    pub share_of_line_rate: Option<f64>,
    /// `value` over that of the kernel's server.
    pub times_kernel: Option<f64>,
    /// From 0 to 1, of each side's busiest worker.
    pub server_busy_share: Option<f64>,
    pub client_busy_share: Option<f64>,
}

/// What limits the rate of requests in the recommended mode.
#[derive(Clone, Serialize, Deserialize)]
struct Bottleneck {
    kind: Limit,
    detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Limit {
    Link,
    ServerCpu,
    ClientCpu,
    /// Interrupts, the NICs or the round trip: neither side's workers can tell these apart.
    Path,
}

impl Report {
    pub fn new(server: Machine, client: Machine, quick: bool) -> Self {
        let speeds = [&server, &client].map(|side| side.link_bits_per_second);
        Self {
            format_version: FORMAT_VERSION,
            quick,
            line_bits_per_second: speeds.into_iter().flatten().reduce(f64::min),
            server,
            client,
            ..Self::default()
        }
    }

    /// No field is an address, but the text of an error or an interface's name can hold one.
    pub fn without_addresses(&self) -> io::Result<Self> {
        let mut value = serde_json::to_value(self)?;
        map_strings(&mut value, &redact::redact);
        Ok(serde_json::from_value(value)?)
    }

    fn result(&self, mode: Mode) -> Option<&ModeResult> {
        self.modes.iter().find(|result| result.mode == mode)
    }
}

pub fn map_strings(value: &mut Value, change: &impl Fn(&str) -> String) {
    match value {
        Value::String(text) => *text = change(text),
        Value::Array(items) => items.iter_mut().for_each(|it| map_strings(it, change)),
        Value::Object(fields) => {
            for (name, mut value) in std::mem::take(fields) {
                map_strings(&mut value, change);
                fields.insert(change(&name), value);
            }
        }
        _ => {}
    }
}

impl Mode {
    pub const OF_SHUNT: [Self; 3] = [Self::ZeroCopy, Self::Copy, Self::Generic];

    pub fn of(stack: &Stack) -> Self {
        match (stack.attach_mode(), stack.copy_mode()) {
            (AttachMode::Generic, _) => Self::Generic,
            (_, CopyMode::ZeroCopy) => Self::ZeroCopy,
            _ => Self::Copy,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Kernel => "kernel",
            Self::ZeroCopy => "zero-copy",
            Self::Copy => "copy",
            Self::Generic => "generic",
        })
    }
}

impl ModeResult {
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            status: Status::Skipped,
            reason: None,
            checks: Vec::new(),
            measurements: Vec::new(),
        }
    }

    fn measurement(&self, workload: Workload) -> Option<&Measurement> {
        self.measurements.iter().find(|it| it.workload == workload)
    }
}

impl Check {
    pub fn new(name: &str, status: Status, detail: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            status,
            detail: detail.into(),
        }
    }
}

impl Workload {
    pub const ALL: [Self; 5] = [
        Self::Requests,
        Self::Connections,
        Self::Download,
        Self::Upload,
        Self::Latency,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Connections => "new connections",
            Self::Download => "bulk download",
            Self::Upload => "bulk upload",
            Self::Latency => "latency",
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Requests => "requests/s",
            Self::Connections => "connections/s",
            Self::Download | Self::Upload => "bit/s",
            Self::Latency => "microseconds",
        }
    }
}

#[cfg(test)]
mod tests;
