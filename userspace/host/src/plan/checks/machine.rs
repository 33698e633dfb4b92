//! The checks of the kernel, the process and the CPUs.

use std::collections::BTreeSet;
use std::io::ErrorKind::{InvalidInput, NotFound, OutOfMemory, PermissionDenied, Unsupported};

use super::{Context, Member, NEW_KERNEL};
use crate::finding::{Finding, Fix, fail, ok, setting, warn};

const OLDEST_KERNEL: (u32, u32) = (5, 15);
const OLDEST_TESTED_KERNEL: (u32, u32) = (6, 1);

const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_NET_RAW: u64 = 1 << 13;
const CAP_IPC_LOCK: u64 = 1 << 14;
const CAP_SYS_ADMIN: u64 = 1 << 21;
const CAP_PERFMON: u64 = 1 << 38;
const CAP_BPF: u64 = 1 << 39;

pub(super) fn kernel(context: &Context<'_>) -> Finding {
    let machine = &context.facts.machine;
    let linux = format!("Linux {}.{}", machine.kernel.0, machine.kernel.1);
    if !machine.has_af_xdp {
        fail(
            Unsupported,
            format!("{linux} was built without CONFIG_XDP_SOCKETS"),
            NEW_KERNEL,
        )
    } else if machine.kernel < OLDEST_KERNEL {
        fail(
            Unsupported,
            format!("{linux} is too old, so use 6.1 or later"),
            NEW_KERNEL,
        )
    } else if !machine.has_sysfs {
        fail(
            NotFound,
            "/sys/devices/system/cpu/possible cannot be read, and the XDP program's counters need it",
            "sudo mount -t sysfs -o ro sysfs /sys",
        )
    } else if machine.kernel < OLDEST_TESTED_KERNEL {
        warn(
            format!("{linux} is older than 6.1, the oldest that Shunt is tested on"),
            NEW_KERNEL,
        )
    } else {
        ok(format!("{linux} has AF_XDP"))
    }
}

pub(super) fn cpus(Context { facts, plan, .. }: &Context<'_>) -> Finding {
    let (machine, workers) = (&facts.machine, plan.cpus.len());
    let wanted = plan.requested.cpus.as_deref().unwrap_or(&machine.cpus);
    let invalid = |message| fail(InvalidInput, message, "lscpu -e  # and choose from those");
    let mut seen = BTreeSet::new();
    let fewer = |count: usize| setting("cpus", list(&plan.cpus[..count]));
    if wanted.is_empty() {
        invalid("the list of CPUs is empty".to_owned())
    } else if let Some(cpu) = wanted.iter().find(|cpu| !seen.insert(**cpu)) {
        invalid(format!(
            "CPU {cpu} is listed twice, and each worker needs its own"
        ))
    } else if let Some(cpu) = machine.refused_cpus.first() {
        invalid(format!("CPU {cpu} is absent or not open to this process"))
    } else if machine.cpu_quota < machine.cpus.len().min(workers) {
        let quota = machine.cpu_quota;
        warn(
            format!("{workers} workers would share a quota of {quota} CPUs"),
            fewer(quota),
        )
    } else if plan.requested.cpus.is_some() && workers < wanted.len() {
        let name = facts.interface.quoted();
        let message = format!(
            "{name} has fewer queues ({workers}) than CPUs were given, so some stay unused"
        );
        warn(message, fewer(workers))
    } else {
        ok(format!("one worker on each of: {}", list(&plan.cpus)))
    }
}

fn list(cpus: &[usize]) -> String {
    Vec::from_iter(cpus.iter().map(usize::to_string)).join(",")
}

pub(super) fn privileges(Context { facts, .. }: &Context<'_>) -> Finding {
    let needed = [
        ("CAP_BPF", CAP_BPF | CAP_SYS_ADMIN),
        ("CAP_PERFMON", CAP_PERFMON | CAP_SYS_ADMIN),
        ("CAP_NET_ADMIN", CAP_NET_ADMIN),
        ("CAP_NET_RAW", CAP_NET_RAW),
    ];
    let missing = needed
        .iter()
        .filter(|(_, any_of)| facts.machine.capabilities & any_of == 0);
    let missing: Vec<_> = missing.map(|(name, _)| *name).collect();
    if missing.is_empty() {
        return ok("this process may load XDP programs and open AF_XDP sockets");
    }
    let message = format!(
        "this process lacks {}, which root and the systemd unit have",
        missing.join(", ")
    );
    fail(PermissionDenied, message, Fix::Sudo)
}

pub(super) fn memlock(Context { facts, plan, .. }: &Context<'_>) -> Finding {
    let queues = plan.devices.iter().flat_map(|device| {
        (0..device.queues).map(|queue| device.frames_of(queue, plan.cpus.len()))
    });
    let needed: u64 = queues
        .map(|frames| frames.locked_bytes().next_multiple_of(4096))
        .sum();
    let frames = format!("frames take {} MiB", needed.div_ceil(1 << 20));
    match facts.machine.memlock {
        _ if facts.machine.capabilities & CAP_IPC_LOCK != 0 => {
            ok(format!("{frames}, and CAP_IPC_LOCK lifts the limit"))
        }
        limit if limit < needed => fail(
            OutOfMemory,
            format!(
                "{frames}, but the memlock limit (`ulimit -l`) is {} KiB",
                limit >> 10
            ),
            format!("sudo prlimit --pid $$ --memlock={needed}"),
        ),
        _ => ok(format!("{frames}, within the limit")),
    }
}

pub(super) fn interrupts(context: &Context<'_>, Member { device, .. }: &Member<'_>) -> Finding {
    let irqs = &device.interrupts[..device.interrupts.len().min(device.queues.receive as usize)];
    let local = match device.local_cpus.is_empty() {
        true => &context.facts.machine.cpus,
        false => &device.local_cpus,
    };
    if irqs.is_empty() {
        return ok("no interrupts of receive queues were found, so there are none to place");
    }
    let pin = |((irq, _), cpu): (&(u32, _), _)| {
        format!("echo {cpu} | sudo tee /proc/irq/{irq}/smp_affinity_list")
    };
    let spread: Vec<_> = irqs.iter().zip(local.iter().cycle()).map(pin).collect();
    let used: BTreeSet<_> = irqs.iter().flat_map(|(_, cpus)| cpus).collect();
    if context.facts.machine.irqbalance {
        warn(
            "irqbalance moves the queues' interrupts between CPUs",
            "sudo systemctl disable --now irqbalance",
        )
    } else if used.iter().any(|cpu| !local.contains(cpu)) {
        warn(
            "some queues interrupt CPUs of another NUMA node",
            spread.join("; "),
        )
    } else if used.len() < irqs.len().min(local.len()) {
        warn(
            format!(
                "{} queues interrupt only {} of the CPUs",
                irqs.len(),
                used.len()
            ),
            spread.join("; "),
        )
    } else {
        ok("each queue interrupts a CPU of the NIC's node, and they are spread")
    }
}

pub(super) fn numa(Context { plan, .. }: &Context<'_>, member: &Member<'_>) -> Finding {
    let local = &member.device.local_cpus;
    if local.is_empty() {
        ok("the interface belongs to no NUMA node")
    } else if plan.cpus.iter().all(|cpu| local.contains(cpu)) {
        ok("every worker, with its frames, is on the NIC's node")
    } else {
        warn(
            format!(
                "some workers would be on another node than {}",
                member.link.quoted()
            ),
            setting("cpus", list(local)),
        )
    }
}
