//! The checks of a device's queues, and of how they fit the workers.

use std::io::ErrorKind::Unsupported;

use shunt_xdp::{MAX_QUEUES, Mode};
use shunt_xsk::CopyMode;

use super::{Context, Member};
use crate::cpus::mask_of;
use crate::drivers::Version;
use crate::finding::{Finding, Level, fail, ok, setting, warn};
use crate::plan::workers::{LargeSegments, has_hardware_queues, reached_by_rss};
use crate::plan::{DevicePlan, NAPI_ID_AT_BIND};

impl Context<'_> {
    fn plan_of(&self, member: &Member<'_>) -> Option<&DevicePlan> {
        let mut devices = self.plan.devices.iter();
        devices.find(|device| device.link.index == member.link.index)
    }

    fn kernel(&self) -> Version {
        self.facts.machine.kernel
    }
}

pub(super) fn count(Context { facts, plan, .. }: &Context<'_>, member: &Member<'_>) -> Finding {
    let (queues, driver, name) = (
        member.device.queues,
        &member.device.driver,
        member.link.quoted(),
    );
    let machine = &facts.machine;
    let cpus = plan
        .requested
        .cpus
        .as_ref()
        .map_or(machine.cpus.len().min(machine.cpu_quota), Vec::len) as u32;
    let set = |count: u32| match queues.combined {
        true => format!("sudo ethtool -L {name} combined {count}"),
        false => format!("sudo ethtool -L {name} rx {count} tx {count}"),
    };
    let counts = format!(
        "{name} has {} to receive and {} to send, for {cpus} CPUs",
        queues.receive, queues.transmit
    );
    let Some(most) = queues.most else {
        return ok(counts);
    };
    let keeps_spares = member.device.traits().needs_spare_queues;
    let usable = if keeps_spares {
        (most / 2).max(1)
    } else {
        most
    };
    let best = usable.min(cpus);
    if queues.receive > MAX_QUEUES {
        fail(
            Unsupported,
            format!("{counts}; at most {MAX_QUEUES} can be served"),
            set(best),
        )
    } else if queues.receive > usable && keeps_spares {
        warn(
            format!("{counts}; {driver} may refuse native XDP unless half of its queues are free"),
            set(best),
        )
    } else if queues.receive > cpus {
        warn(
            format!("{counts}; each worker would poll several queues"),
            set(cpus),
        )
    } else if queues.receive.min(queues.transmit) < best {
        warn(
            format!("{counts}; each worker needs one of both"),
            set(best),
        )
    } else {
        ok(counts)
    }
}

pub(super) fn rss(Context { plan, .. }: &Context<'_>, member: &Member<'_>) -> Option<Finding> {
    if member.device.rss_table.is_empty() || member.is_vf {
        return None;
    }
    let (name, queues) = (member.link.quoted(), member.device.queues.receive as usize);
    let (workers, in_use) = (plan.cpus.len(), reached_by_rss(member, queues));
    let spread = format!("RSS spreads connections over {in_use} of {queues} queues");
    Some(
        match workers - reached_by_rss(member, workers).min(workers) {
            0 if in_use == queues => ok(spread),
            0 => ok(format!(
                "{spread}, and the workers follow it; `ethtool -X {name} default` may reach more"
            )),
            idle => warn(
                format!(
                    "{spread}, so {idle} of {workers} workers would get none; give fewer CPUs, or"
                ),
                format!("sudo ethtool -X {name} equal {workers}"),
            ),
        },
    )
}

/// The kernel picks the queue of a large segment by the CPU that sends it.
pub(super) fn transmit(context: &Context<'_>, member: &Member<'_>) -> Option<Finding> {
    let (name, device, cpus) = (member.link.quoted(), member.device, &context.plan.cpus);
    if member.is_vf && device.traits().sends_on_first_queue {
        return Some(Finding {
            level: Level::Warn,
            ..ok(format!(
                "{name} ({}) sends all frames but large segments on one queue, which limits their rate",
                device.driver
            ))
        });
    }
    let plan = context.plan_of(member)?;
    let uses_them = device.offloads.tso && plan.frames.mode == CopyMode::Copy;
    if !uses_them || !has_hardware_queues(member) || device.transmit_cpus.is_empty() {
        return None;
    }
    let is_own =
        |worker: &usize| LargeSegments::of(member, cpus, *worker) == LargeSegments::OwnQueue;
    if (0..cpus.len()).all(|worker| is_own(&worker)) {
        return Some(ok("each worker's CPU sends on that worker's queue"));
    }
    let set = |(queue, now): (usize, &Vec<usize>)| {
        let stale = now
            .iter()
            .any(|cpu| cpus.contains(cpu))
            .then(|| "0".to_owned());
        let mask = cpus.get(queue).map(|cpu| mask_of(*cpu)).or(stale)?;
        Some(format!(
            "echo {mask} | sudo tee /sys/class/net/{name}/queues/tx-{queue}/xps_cpus"
        ))
    };
    Some(warn(
        "some workers' CPUs send on another queue than the worker's, so few large segments are used",
        Vec::from_iter(device.transmit_cpus.iter().enumerate().filter_map(set)).join("; "),
    ))
}

pub(super) fn busy_poll(context: &Context<'_>, member: &Member<'_>) -> Option<Finding> {
    let driver = &member.device.driver;
    let has_no_id = context.kernel() >= NAPI_ID_AT_BIND && !member.device.traits().links_napi;
    context.plan.requested.busy_poll.then(|| match has_no_id {
        true => warn(
            format!("{driver} gives its queues no NAPI ID on this kernel, so busy polling would do nothing"),
            setting("busy-poll", "false"),
        ),
        false => ok("it is checked once the program is attached"),
    })
}

pub(super) fn restart(context: &Context<'_>, member: &Member<'_>) -> Option<Finding> {
    let restarts = context.kernel() < member.device.traits().restarts_on_swap_before
        && context.plan_of(member)?.attach_mode == Mode::Native;
    let (name, driver) = (member.link.quoted(), &member.device.driver);
    (context.facts.is_replacement && restarts).then(|| Finding {
        level: Level::Warn,
        ..ok(format!(
            "{driver} restarts the queues of {name} when the program is replaced, so all traffic \
             pauses then; connections are kept"
        ))
    })
}
