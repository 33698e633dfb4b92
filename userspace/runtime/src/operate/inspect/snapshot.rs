//! Reading every counter for `shunt stats`.

use std::io;

use shunt_ipc::inspect::{Figures, Snapshot, WorkerFigures};

use crate::Metrics;
use crate::operate::processes;
use crate::operate::running::Running;

fn sum<'a>(all: impl IntoIterator<Item = &'a Metrics>) -> Figures {
    let mut figures = Figures::default();
    for metric in all.into_iter().flat_map(Metrics::iter) {
        figures.add(metric.group, metric.name, metric.value);
    }
    figures
}

pub(super) fn take(running: &Running) -> io::Result<Snapshot> {
    let stack = &running.stack;
    let statistics = stack.statistics()?;
    let workers = stack.cpus().iter().zip(statistics.workers());
    let worker = |(cpu, metrics): (&usize, _)| WorkerFigures {
        cpu: *cpu,
        counters: sum([metrics]),
    };
    Ok(Snapshot {
        format_version: 1,
        interface: running.interface.clone(),
        attach_mode: stack.attach_mode().to_string(),
        copy_mode: stack.copy_mode().to_string(),
        uptime_seconds: running.started.elapsed().as_secs_f64(),
        draining_processes: stack.draining_processes(),
        warnings: Vec::from_iter(stack.syn_loss()),
        total: sum(statistics.workers().iter().chain([statistics.shared()])),
        workers: workers.map(worker).collect(),
        processes: processes::attached(stack)?,
    })
}
