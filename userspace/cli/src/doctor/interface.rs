//! The checks of the interface and its driver.

use shunt_xsk::LARGEST_SINGLE_BUFFER_MTU;

use super::{Facts, Verdict, drivers, fail, ok, warn};

const LIST_INTERFACES: &str = "ip -brief link  # and choose a NIC";

fn has_native_xdp(facts: &Facts) -> bool {
    facts.driver_can(facts.xdp.native, &drivers::NATIVE)
}

pub fn link(facts: &Facts) -> Verdict {
    let name = &facts.name;
    if !facts.ethernet {
        fail(
            format!("{name} is not an Ethernet interface"),
            LIST_INTERFACES,
        )
    } else if !facts.up {
        fail(
            format!("{name} is down"),
            format!("sudo ip link set {name} up"),
        )
    } else if !facts.carrier {
        warn(
            format!("{name} has no carrier, and the server will wait for it: see to the other end"),
            format!("sudo ethtool --negotiate {name}"),
        )
    } else {
        ok(format!("{name} is up, with carrier"))
    }
}

pub fn native_xdp(facts: &Facts) -> Verdict {
    let driver = &facts.driver;
    if has_native_xdp(facts) {
        return ok(format!("{driver} runs XDP natively"));
    }
    warn(
        format!(
            "{driver} offers no native XDP as it is set up, which leaves the slower generic mode"
        ),
        format!(
            "sudo shunt serve --iface {} --listen 8080 --attach-mode generic",
            facts.name
        ),
    )
}

pub fn zero_copy(facts: &Facts) -> Verdict {
    let driver = &facts.driver;
    ok(
        match facts.driver_can(facts.xdp.zero_copy, &drivers::ZERO_COPY) {
            false => format!("{driver} has none, so the kernel copies each frame"),
            true if facts.mtu > LARGEST_SINGLE_BUFFER_MTU => format!(
                "{driver} has it, but few drivers do with an MTU above {LARGEST_SINGLE_BUFFER_MTU}"
            ),
            true if driver == "mlx5_core" => format!("{driver} has it, and it is used"),
            true if driver == "ena" => {
                "ena has it with 4096-byte frames, which --copy-mode zero-copy chooses".to_owned()
            }
            true => format!("{driver} has it: try it with --copy-mode zero-copy"),
        },
    )
}

pub fn queues(facts: &Facts) -> Verdict {
    let (channels, cpus, driver) = (facts.channels, facts.cpus.len() as u32, &facts.driver);
    let set = |count: u32| match channels.combined {
        true => format!("sudo ethtool -L {} combined {count}", facts.name),
        false => format!("sudo ethtool -L {} rx {count} tx {count}", facts.name),
    };
    let keeps_spares = facts.driver_is(&drivers::NEED_SPARE_QUEUES);
    let usable = if keeps_spares {
        (channels.most / 2).max(1)
    } else {
        channels.most
    };
    let counts = format!(
        "queues: {} of {}, CPUs: {cpus}",
        channels.receive, channels.most
    );
    if channels.receive > usable && keeps_spares {
        warn(
            format!("{counts}; {driver} may refuse native XDP unless half of its queues are free"),
            set(usable.min(cpus)),
        )
    } else if channels.receive > cpus {
        warn(
            format!("{counts}; each worker would poll several queues"),
            set(cpus),
        )
    } else if channels.receive < usable.min(cpus) {
        warn(
            format!("{counts}; there is at most one worker for each queue"),
            set(usable.min(cpus)),
        )
    } else {
        ok(counts)
    }
}

pub fn mtu(facts: &Facts) -> Verdict {
    let mtu = facts.mtu;
    let limits = drivers::NATIVE_MTU_LIMITS.into_iter();
    let native_limit = limits
        .filter(|_| !facts.xdp.multi_buffer)
        .find(|(driver, _)| *driver == facts.driver);
    let largest = native_limit.map_or(LARGEST_SINGLE_BUFFER_MTU, |(_, limit)| limit);
    let lower = format!("sudo ip link set {} mtu {largest}", facts.name);
    if mtu <= largest {
        ok(format!("{mtu} fits in one buffer"))
    } else if mtu > LARGEST_SINGLE_BUFFER_MTU && !facts.has_multi_buffer {
        fail(
            format!("{mtu} needs multi-buffer AF_XDP, which came in Linux 6.6"),
            lower,
        )
    } else if has_native_xdp(facts) && !facts.xdp.multi_buffer {
        warn(
            format!(
                "{} has no multi-buffer XDP, so {mtu} forces generic mode",
                facts.driver
            ),
            lower,
        )
    } else {
        ok(format!("{mtu} is served with multi-buffer XDP"))
    }
}

pub fn lro(facts: &Facts) -> Verdict {
    let fix = format!("sudo ethtool -K {} lro off", facts.name);
    if !facts.offloads.lro {
        ok("off")
    } else if facts.driver_is(&drivers::REFUSE_LRO) {
        fail(
            format!("{} refuses native XDP while LRO is on", facts.driver),
            fix,
        )
    } else {
        warn(
            "LRO can merge segments into frames that are too long for a buffer",
            fix,
        )
    }
}

pub fn vlan_offload(facts: &Facts) -> Verdict {
    if !facts.offloads.strips_vlan_tags {
        return ok("off, so XDP sees VLAN tags");
    }
    warn(
        "tags are hidden from XDP, so clients on a tagged VLAN would get untagged replies",
        format!("sudo ethtool -K {} rxvlan off", facts.name),
    )
}

pub fn bond(facts: &Facts) -> Verdict {
    let release = |member| format!("sudo ip link set {member} nomaster  # and give it the address");
    match (&facts.master, facts.bond_members.first()) {
        (Some(master), _) => fail(
            format!("a member of {master}, which has the addresses and routes that Shunt follows"),
            release(&facts.name),
        ),
        (None, Some(member)) => fail(
            format!(
                "frames arrive on the members ({}), not on the bond",
                facts.bond_members.join(", ")
            ),
            release(member),
        ),
        (None, None) if facts.driver == "bonding" => {
            fail("frames arrive on a bond's members", LIST_INTERFACES)
        }
        (None, None) => ok("neither a bond nor a member of one"),
    }
}

pub fn xdp_program(facts: &Facts) -> Verdict {
    let mode = if facts.xdp.program_is_generic {
        "xdpgeneric"
    } else {
        "xdp"
    };
    match (facts.xdp.program, facts.server) {
        (None, _) => ok("none is attached"),
        (Some(_), Some(process)) => warn(
            format!("Shunt already serves here, as process {process}, and a second cannot"),
            format!("sudo kill {process}"),
        ),
        (Some(id), None) => fail(
            format!("program {id} is attached; if a process holds it, stop that process"),
            format!("sudo ip link set dev {} {mode} off", facts.name),
        ),
    }
}
