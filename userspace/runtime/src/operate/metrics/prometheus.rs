//! A stack's figures in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use shunt_ipc::inspect::{ProcessUsage, is_drop};

use crate::operate::running::Running;

use crate::{Metric, Statistics};

/// The series of one name.
#[derive(Default)]
struct Families(BTreeMap<String, String>);

impl Families {
    /// A name that ends in `_total` is a counter's.
    fn add(
        &mut self,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        value: impl std::fmt::Display,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let head = || format!("# HELP shunt_{name} {help}.\n# TYPE shunt_{name} {kind}\n");
        let text = self.0.entry(name.to_owned()).or_insert_with(head);
        let quote = |value: &str| {
            value
                .replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('\n', r"\n")
        };
        let labels: Vec<_> = labels
            .iter()
            .map(|(key, value)| format!("{key}=\"{}\"", quote(value)))
            .collect();
        let _ = match labels.as_slice() {
            [] => writeln!(text, "shunt_{name} {value}"),
            _ => writeln!(text, "shunt_{name}{{{}}} {value}", labels.join(",")),
        };
    }

    fn add_process(&mut self, usage: &ProcessUsage) {
        let [pid, uid] = [usage.process.pid, usage.process.uid].map(|it| it.to_string());
        let labels = [
            ("pid", &*pid),
            ("name", &usage.process.name),
            ("uid", &uid),
            ("user", &usage.user),
        ];
        for (name, help, value) in [
            (
                "process_connections",
                "An attached process's connections",
                usage.connections,
            ),
            (
                "process_buffer_bytes",
                "An attached process's buffers",
                usage.buffer_bytes,
            ),
            (
                "process_ports",
                "The ports on which an attached process listens",
                usage.ports.len(),
            ),
        ] {
            self.add(name, help, &labels, value);
        }
    }

    fn add_metric(&mut self, metric: &Metric, worker: Option<&str>) {
        // An application's names may have characters that Prometheus does not take.
        let plain = |name: &str| name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let (group, name, value) = (&*plain(metric.group), &*plain(metric.name), metric.value);
        let mut labels = Vec::from_iter(worker.map(|worker| ("worker", worker)));
        let suffix = match (metric.is_gauge, name.ends_with("_total")) {
            (false, false) => "_total",
            (true, true) => "_now",
            _ => "",
        };
        let help = format!("The figure {group}.{name} of `shunt stats`");
        if is_drop(group, name) {
            let reason = name
                .trim_start_matches("dropped_")
                .trim_start_matches("drop_");
            labels.extend([("layer", group), ("reason", reason)]);
            self.add(
                "drops_total",
                "Frames dropped, by layer and reason",
                &labels,
                value,
            );
        } else if let Some(stem) = name.strip_suffix("_microseconds") {
            let name = format!("{group}_{stem}_seconds{suffix}");
            self.add(&name, &help, &labels, value as f64 / 1e6);
        } else {
            self.add(&format!("{group}_{name}{suffix}"), &help, &labels, value);
        }
    }
}

pub(super) fn render(
    running: &Running,
    statistics: &Statistics,
    processes: &[ProcessUsage],
) -> String {
    let mut families = Families::default();
    let stack = &running.stack;
    let (attach_mode, copy_mode) = (
        stack.attach_mode().to_string(),
        stack.copy_mode().to_string(),
    );
    let about = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("interface", &running.interface),
        ("attach_mode", &attach_mode),
        ("copy_mode", &copy_mode),
    ];
    families.add("info", "How the server runs", &about, 1);
    let uptime = running.started.elapsed().as_secs_f64();
    families.add("uptime_seconds", "Time since the start", &[], uptime);
    for metric in statistics.shared().iter() {
        families.add_metric(metric, None);
    }
    for (worker, metrics) in statistics.workers().iter().enumerate() {
        let worker = worker.to_string();
        metrics
            .iter()
            .for_each(|metric| families.add_metric(metric, Some(&worker)));
    }
    processes
        .iter()
        .for_each(|usage| families.add_process(usage));
    families.0.into_values().collect()
}
