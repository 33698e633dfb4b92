//! `shunt stats`: a running server's counters.

use std::error::Error;
use std::io::{self, Write};

use shunt_ipc::inspect::{ProcessUsage, Snapshot, is_drop};
use shunt_ipc::printable;

use crate::target::Target;

#[derive(clap::Args)]
pub struct StatsArgs {
    #[command(flatten)]
    target: Target,

    /// Print every counter as JSON
    #[arg(long)]
    json: bool,

    /// Also list the counters that are zero
    #[arg(long)]
    all: bool,
}

pub fn run(args: &StatsArgs) -> Result<(), Box<dyn Error>> {
    let snapshot = args.target.snapshot()?;
    let text = match args.json {
        true => serde_json::to_string_pretty(&snapshot)?,
        false => printable(&table(&snapshot, args.all)),
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn process_lines(processes: &[ProcessUsage]) -> Vec<String> {
    let row = |[pid, name, user, connections, bytes, ports]: [String; 6]| {
        format!("{pid:>7} {name:<15} {user:<15} {connections:>11} {bytes:>12} {ports}")
    };
    let headings = [
        "PID",
        "PROCESS",
        "USER",
        "CONNECTIONS",
        "BUFFER BYTES",
        "PORTS",
    ];
    let mut lines = vec![String::new(), row(headings.map(String::from))];
    lines.extend(processes.iter().map(|usage| {
        row([
            usage.process.pid.to_string(),
            usage.process.name.clone(),
            usage.user.clone(),
            usage.connections.to_string(),
            usage.buffer_bytes.to_string(),
            usage.describe_ports(),
        ])
    }));
    lines.extend(processes.is_empty().then(|| "none".to_owned()));
    lines
}

fn table(snapshot: &Snapshot, with_zeros: bool) -> String {
    let row = |label: &str, cells: Vec<String>| {
        let cells: String = cells.iter().map(|cell| format!(" {cell:>15}")).collect();
        format!("{label:<34}{cells}").trim_end().to_owned()
    };
    let mut lines = vec![snapshot.headline()];
    lines.extend(snapshot.warnings.iter().map(|it| format!("warning: {it}")));
    lines.extend(snapshot.processes.iter().flat_map(|it| process_lines(it)));
    for (heading, drops) in [("COUNTER", false), ("DROPS", true)] {
        let workers = (0..snapshot.workers.len()).map(|index| format!("WORKER {index}"));
        let columns = ["TOTAL".to_owned()].into_iter().chain(workers);
        lines.extend([String::new(), row(heading, columns.collect())]);
        let before = lines.len();
        for (group, name, total) in snapshot.total.iter() {
            if is_drop(group, name) == drops && (with_zeros || total > 0) {
                let workers = snapshot
                    .workers
                    .iter()
                    .filter_map(|worker| worker.counters.get(group, name));
                let cells = [total]
                    .into_iter()
                    .chain(workers)
                    .map(|value| value.to_string());
                lines.push(row(&format!("{group}.{name}"), cells.collect()));
            }
        }
        if lines.len() == before {
            lines.push("none".to_owned());
        }
    }
    lines.join("\n")
}
