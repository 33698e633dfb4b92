//! How many workers there are, on which CPUs, and on which transmit queues they send.

use std::collections::BTreeSet;

use super::RequestedOptions;
use super::topology::{Member, Topology};
use crate::facts::Facts;
use crate::links::Kind;
use crate::rss::Rss;

/// The directory of flows names a worker in one byte.
const MAX_WORKERS: usize = 256;

/// Where the kernel puts the large segments that a worker sends through a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LargeSegments {
    /// On the hardware queue that has the worker's other frames, so all leave in the order given.
    OwnQueue,
    AnyQueue,
    /// The device takes none, or would then steer the flow to another worker.
    Unusable,
}

impl LargeSegments {
    /// For a device that has TSO.
    pub(super) fn of(member: &Member<'_>, cpus: &[usize], worker: usize) -> Self {
        let (queue, driver) = (
            member.device.transmit_queue_of(cpus[worker]),
            member.device.traits(),
        );
        let owner = queue.map(|queue| queue % cpus.len());
        if has_hardware_queues(member) && queue == Some(worker) {
            Self::OwnQueue
        } else if driver.steers_by_transmit_queue && owner != Some(worker) {
            Self::Unusable
        } else {
            Self::AnyQueue
        }
    }
}

/// Any other device passes its frames on, and the device below picks a queue again.
pub(super) fn has_hardware_queues(member: &Member<'_>) -> bool {
    member.link.kind == Kind::Hardware && !member.device.traits().shares_with_vf
}

/// How many of so many workers get connections from the device's RSS table.
pub(super) fn reached_by_rss(member: &Member<'_>, workers: usize) -> usize {
    let table = member.device.rss_table.iter();
    match BTreeSet::from_iter(table.map(|queue| *queue as usize % workers.max(1))).len() {
        0 => workers,
        reached => reached,
    }
}

/// `None` if a worker is not reached, since it would search in vain for a port that hashes to it.
pub(super) fn common_rss(topology: &Topology<'_>, workers: usize) -> Option<Rss> {
    let mut all = topology.members.iter().map(|member| {
        let rss = Rss::new(&member.device.rss_key, &member.device.rss_table);
        rss.filter(|_| reached_by_rss(member, workers) == workers)
    });
    let first = all.next()?;
    all.all(|other| other == first).then_some(first)?
}

/// One worker for each queue on which all devices can send, while the CPUs last. Unless the CPUs are
/// given, there is none that RSS would leave idle.
pub(super) fn choose_cpus(
    facts: &Facts,
    requested: &RequestedOptions,
    topology: &Topology<'_>,
) -> Vec<usize> {
    let senders = || topology.members.iter().filter(|member| !member.is_vf);
    let queues = senders().map(|member| member.device.queues);
    let queues = queues.map(|queues| queues.receive.min(queues.transmit));
    let most = (queues.min().unwrap_or(1) as usize).min(MAX_WORKERS);
    if let Some(cpus) = &requested.cpus {
        return cpus.iter().copied().take(most).collect();
    }
    let most = most
        .min(facts.machine.cpu_quota)
        .min(facts.machine.cpus.len());
    let all_reached = |count: &usize| senders().all(|it| reached_by_rss(it, *count) == *count);
    let count = (1..=most).rfind(all_reached).unwrap_or(0);

    let is_local = |cpu: &usize| {
        let mut members = topology.members.iter();
        members.any(|member| member.device.local_cpus.contains(cpu))
    };
    let mut cpus = facts.machine.cpus.clone();
    cpus.sort_by_key(|cpu| !is_local(cpu));
    let local = cpus.iter().filter(|cpu| is_local(cpu)).count();
    if local > 0 {
        cpus.truncate(local.max(count));
    }
    let sends_on = |cpu: usize, queue: usize| {
        let is_it = |member| {
            has_hardware_queues(member) && member.device.transmit_queue_of(cpu) == Some(queue)
        };
        senders().all(is_it)
    };
    match_queues(cpus, count, sends_on)
}

/// Gives each queue the first CPU that sends on it, or failing that the first that is left.
fn match_queues(
    mut cpus: Vec<usize>,
    queues: usize,
    sends_on: impl Fn(usize, usize) -> bool,
) -> Vec<usize> {
    let take = |queue| {
        let place = cpus.iter().position(|cpu| sends_on(*cpu, queue))?;
        Some(cpus.remove(place))
    };
    let matched: Vec<_> = (0..queues).map(take).collect();
    let mut rest = cpus.into_iter();
    let chosen = matched.into_iter().map(|cpu| cpu.or_else(|| rest.next()));
    chosen.flatten().collect()
}
