//! The checks of the kernel, the process and the CPUs.

use std::collections::BTreeSet;

use shunt_xsk::Options;

use super::{Facts, Verdict, fail, ok, warn};

const OLDEST_KERNEL: (u32, u32) = (5, 15);
const OLDEST_TESTED_KERNEL: (u32, u32) = (6, 1);
const NEW_KERNEL: &str = "sudo apt-get install linux-image-generic && sudo reboot";

const CAP_NET_ADMIN: u64 = 1 << 12;
const CAP_NET_RAW: u64 = 1 << 13;
const CAP_IPC_LOCK: u64 = 1 << 14;
const CAP_SYS_ADMIN: u64 = 1 << 21;
const CAP_PERFMON: u64 = 1 << 38;
const CAP_BPF: u64 = 1 << 39;

pub fn kernel(facts: &Facts) -> Verdict {
    let linux = format!("Linux {}.{}", facts.kernel.0, facts.kernel.1);
    if !facts.has_af_xdp {
        fail(
            format!("{linux} was built without CONFIG_XDP_SOCKETS"),
            NEW_KERNEL,
        )
    } else if facts.kernel < OLDEST_KERNEL {
        fail(format!("{linux} is too old: use 6.1 or later"), NEW_KERNEL)
    } else if facts.kernel < OLDEST_TESTED_KERNEL {
        warn(
            format!("{linux} is older than 6.1, the oldest that Shunt is tested on"),
            NEW_KERNEL,
        )
    } else {
        ok(format!("{linux} has AF_XDP"))
    }
}

pub fn privileges(facts: &Facts) -> Verdict {
    let needed = [
        ("CAP_BPF", CAP_BPF | CAP_SYS_ADMIN),
        ("CAP_PERFMON", CAP_PERFMON | CAP_SYS_ADMIN),
        ("CAP_NET_ADMIN", CAP_NET_ADMIN),
        ("CAP_NET_RAW", CAP_NET_RAW),
    ];
    let missing = needed
        .iter()
        .filter(|(_, any_of)| facts.capabilities & any_of == 0);
    let missing: Vec<_> = missing.map(|(name, _)| *name).collect();
    if missing.is_empty() {
        return ok("this process may load XDP programs and open AF_XDP sockets");
    }
    fail(
        format!(
            "this process lacks {}, which the systemd unit or sudo gives",
            missing.join(", ")
        ),
        format!("sudo shunt serve --iface {} --listen 8080", facts.name),
    )
}

pub fn memlock(facts: &Facts) -> Verdict {
    let per_queue = Options::for_mtu(facts.mtu, None).locked_bytes();
    let needed = per_queue * u64::from(facts.channels.receive);
    let frames = format!("frames take up to {} MiB", needed >> 20);
    match facts.memlock {
        _ if facts.capabilities & CAP_IPC_LOCK != 0 => {
            ok(format!("{frames}, and CAP_IPC_LOCK lifts the limit"))
        }
        limit if limit < needed => fail(
            format!("{frames}, but the limit is {} KiB", limit >> 10),
            format!("sudo prlimit --pid $$ --memlock={needed}"),
        ),
        _ => ok(format!("{frames}, within the limit")),
    }
}

pub fn interrupts(facts: &Facts) -> Verdict {
    let irqs = &facts.interrupts[..facts.interrupts.len().min(facts.channels.receive as usize)];
    let local = facts.local_cpus.as_ref().unwrap_or(&facts.cpus);
    if irqs.is_empty() {
        return ok("no interrupts of receive queues were found, so there are none to place");
    }
    let pin = |((irq, _), cpu): (&(u32, _), _)| {
        format!("echo {cpu} | sudo tee /proc/irq/{irq}/smp_affinity_list")
    };
    let spread: Vec<_> = irqs.iter().zip(local.iter().cycle()).map(pin).collect();
    let used: BTreeSet<_> = irqs.iter().flat_map(|(_, cpus)| cpus).collect();
    if facts.irqbalance {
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

pub fn numa(facts: &Facts) -> Verdict {
    let Some(local) = &facts.local_cpus else {
        return ok("the interface belongs to no NUMA node");
    };
    let workers = facts.cpus.len().min(facts.channels.receive as usize);
    if facts.cpus.iter().filter(|cpu| local.contains(cpu)).count() >= workers {
        return ok("every worker, with its frames, can be on the NIC's node");
    }
    let list: Vec<_> = local.iter().map(usize::to_string).collect();
    warn(
        "some workers would be on another node than the NIC",
        format!(
            "sudo shunt serve --iface {} --listen 8080 --cpus {}",
            facts.name,
            list.join(",")
        ),
    )
}
