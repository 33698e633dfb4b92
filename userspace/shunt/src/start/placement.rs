//! Which CPU serves which queues.

use std::io;

use crate::CpuList;

/// The directory names a worker in one byte.
const MAX_WORKERS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub(crate) cpu: usize,
    pub(crate) queues: Vec<u32>,
}

/// The CPUs that were asked for, or all that this thread may run on.
pub(crate) fn choose_cpus(wanted: Option<&[usize]>) -> io::Result<Vec<usize>> {
    let invalid = |message| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    let cpus = match wanted {
        Some(cpus) => cpus.to_vec(),
        None => {
            let allowed = core_affinity::get_core_ids().unwrap_or_default();
            allowed.iter().map(|core| core.id).collect()
        }
    };
    if cpus.is_empty() {
        return invalid("the list of CPUs is empty: name at least one".to_owned());
    }
    for (position, cpu) in cpus.iter().enumerate() {
        if cpus[..position].contains(cpu) {
            return invalid(format!(
                "CPU {cpu} is listed twice: give each worker its own"
            ));
        }
        // A CPU outside our own affinity may still be usable, as an isolated one is, so try it.
        std::thread::scope(|scope| scope.spawn(|| pin_to(*cpu)).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    }
    Ok(cpus)
}

/// Moves the CPUs of the NIC's NUMA node, given as a list, to the front.
pub(crate) fn prefer(cpus: &mut [usize], local: &str) {
    let local: Vec<_> = local.parse::<CpuList>().into_iter().flatten().collect();
    cpus.sort_by_key(|cpu| !local.contains(cpu));
}

pub(crate) fn pin_to(cpu: usize) -> io::Result<()> {
    if cpu < libc::CPU_SETSIZE as usize
        && core_affinity::set_for_current(core_affinity::CoreId { id: cpu })
    {
        return Ok(());
    }
    Err(io::Error::new(
        io::ErrorKind::InvalidInput,
        format!("CPU {cpu} is absent or not open to this process: choose from `lscpu -e`"),
    ))
}

/// One worker per queue while the CPUs last, and then the queues are dealt round.
pub(crate) fn place(cpus: &[usize], queues: u32) -> Vec<Placement> {
    let workers = cpus.len().min(queues as usize).min(MAX_WORKERS);
    (0..workers)
        .map(|worker| Placement {
            cpu: cpus[worker],
            queues: (worker as u32..queues).step_by(workers).collect(),
        })
        .collect()
}

#[cfg(test)]
mod tests;
