//! The checks of the interface, its devices and their drivers.

use std::io::ErrorKind::{InvalidInput, NetworkDown, Unsupported};

use shunt_xdp::{MAX_DEVICES, MAX_QUEUES, Mode};
use shunt_xsk::{CopyMode, LARGEST_SINGLE_BUFFER_MTU};

use super::{Context, Member};
use crate::facts::{Device, Facts};
use crate::finding::{Finding, Level, fail, ok, setting, warn};
use crate::links::{Kind, Link};
use crate::plan::modes;

const LIST_INTERFACES: &str = "ip -brief link  # and choose another";

impl Context<'_> {
    /// What rules native mode out is a failure only where that mode is demanded.
    fn without_native(&self, message: String, fix: String) -> Finding {
        let requested = &self.plan.requested;
        if requested.attach_mode == Some(Mode::Native)
            || requested.copy_mode == Some(CopyMode::ZeroCopy)
        {
            return fail(Unsupported, message, fix);
        }
        warn(
            format!("{message}, which leaves the slower generic mode"),
            fix,
        )
    }

    fn tries_native(&self, member: &Member<'_>) -> bool {
        self.plan.requested.attach_mode != Some(Mode::Generic)
            && modes::has_native_xdp(self.facts, member)
    }
}

pub(super) fn link(context: &Context<'_>) -> Finding {
    let (link, name) = (&context.facts.interface, context.facts.interface.quoted());
    if link.mac.is_none() {
        fail(
            Unsupported,
            format!("{name} is not an Ethernet interface"),
            LIST_INTERFACES,
        )
    } else if !link.up {
        fail(
            NetworkDown,
            format!("{name} is down"),
            format!("sudo ip link set {name} up"),
        )
    } else if !link.carrier {
        warn(
            format!("{name} has no carrier, and the server will wait for it: see to the other end"),
            format!("sudo ethtool --negotiate {name}"),
        )
    } else {
        ok(format!("{name} is up, with carrier"))
    }
}

pub(super) fn topology(
    Context {
        facts, topology, ..
    }: &Context<'_>,
) -> Finding {
    let name = facts.interface.quoted();
    let master = facts.interface.master.and_then(|index| facts.link(index));
    let names = Vec::from_iter(topology.members.iter().map(|member| member.link.quoted()));
    if let Some(master) = master.filter(|master| !matches!(master.kind, Kind::Vrf { .. })) {
        let message = format!(
            "{name} is a member of {}, which has the addresses and routes",
            master.quoted()
        );
        fail(InvalidInput, message, setting("iface", &master.name))
    } else if let Some(lower) = lower_arp_responder(facts) {
        let lower = lower.quoted();
        let message = format!(
            "{lower} answers ARP for the addresses of {name} too, so clients would pass {name} by"
        );
        fail(
            Unsupported,
            message,
            format!("sudo sysctl net/ipv4/conf/{lower}/arp_ignore=1"),
        )
    } else if names.is_empty() {
        fail(
            NetworkDown,
            format!("no NIC is under {name}"),
            "sudo ip link set NIC master BOND",
        )
    } else if names.len() > MAX_DEVICES {
        let message = format!("{name} has more than {MAX_DEVICES} members");
        fail(Unsupported, message, setting("attach-mode", "generic"))
    } else {
        let tag = topology
            .vlan
            .map(|id| format!(", tagged {id}"))
            .unwrap_or_default();
        ok(format!("frames come and go on {}{tag}", names.join(", ")))
    }
}

/// The device under a macvlan, which gets each broadcast first and would answer with its own MAC.
fn lower_arp_responder(facts: &Facts) -> Option<&Link> {
    let is_macvlan = facts.interface.kind == Kind::Other("macvlan".to_owned());
    let answers = |link: &&Link| {
        facts
            .devices
            .get(&link.index)
            .is_some_and(|device| device.answers_any_arp)
    };
    facts
        .under(&facts.interface)
        .find(answers)
        .filter(|lower| is_macvlan && lower.master.is_none())
}

pub(super) fn native_xdp(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (name, driver, requested) = (
        member.link.quoted(),
        &member.device.driver,
        &context.plan.requested,
    );
    if requested.attach_mode == Some(Mode::Generic) {
        return ok("generic mode is asked for");
    }
    let may_be_native = modes::may_be_native(context.facts, member);
    if may_be_native && modes::has_native_xdp(context.facts, member) {
        return ok(format!("{driver} runs XDP natively"));
    }
    let message = format!("{name} ({driver}) cannot redirect frames in native XDP as it is set up");
    let fix = setting("attach-mode", "generic");
    match requested.attach_mode {
        Some(_) if !may_be_native => fail(Unsupported, message, fix),
        _ => warn(
            format!("{message}, which leaves the slower generic mode"),
            fix,
        ),
    }
}

pub(super) fn zero_copy(Context { facts, plan, .. }: &Context<'_>, member: &Member<'_>) -> Finding {
    let driver = &member.device.driver;
    // Asking for zero-copy would choose these frames.
    let frame_size = plan.requested.frame_size.unwrap_or(4096);
    let obstacle = modes::zero_copy_obstacle(facts, &plan.requested, member, frame_size);
    match (plan.requested.copy_mode, obstacle) {
        (Some(CopyMode::Copy), _) => ok("copy mode is asked for"),
        (Some(CopyMode::ZeroCopy), Some(obstacle)) => obstacle,
        (None, Some(obstacle)) => Finding {
            level: Level::Ok,
            fix: None,
            ..obstacle
        },
        (None, None) if !modes::is_shown(facts, member) => ok(format!(
            "{driver} has it, but Shunt has not been run with it on this kernel: try --copy-mode zero-copy"
        )),
        (_, None) if member.device.traits().drops_xdp_tx => ok(format!(
            "{driver} has it, and it is used; the workers then answer a flood, as it drops XDP_TX"
        )),
        (_, None) => ok(format!("{driver} has it, and it is used")),
    }
}

pub(super) fn queues(Context { facts, plan, .. }: &Context<'_>, member: &Member<'_>) -> Finding {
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

pub(super) fn mtu(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (interface, device) = (&context.facts.interface, member.device);
    let lower = |name: String, mtu: u32| format!("sudo ip link set {name} mtu {mtu}");
    if context.plan.frames.jumbo.is_some() && !context.facts.machine.has_multi_buffer {
        let (mtu, name) = (interface.mtu, interface.quoted());
        let fix = match mtu > LARGEST_SINGLE_BUFFER_MTU {
            true => lower(name.clone(), LARGEST_SINGLE_BUFFER_MTU).into(),
            false => setting("frame-size", "4096"),
        };
        let message = format!(
            "the MTU of {mtu} on {name} needs multi-buffer AF_XDP, which came in Linux 6.6"
        );
        return fail(Unsupported, message, fix);
    }
    let (mtu, largest) = (member.link.mtu, device.traits().native_mtu);
    if mtu > largest && context.tries_native(member) && !device.xdp.multi_buffer {
        let message = format!(
            "{} has no multi-buffer XDP for an MTU of {mtu}",
            device.driver
        );
        context.without_native(message, lower(member.link.quoted(), largest))
    } else if context.plan.frames.jumbo.is_some() {
        ok(format!("{} is served with multi-buffer XDP", interface.mtu))
    } else {
        ok(format!("{} fits in one buffer", interface.mtu))
    }
}

/// LRO on the device, and GRO and TSO below it, make frames that are longer than the MTU.
pub(super) fn merging(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (facts, frames, device) = (context.facts, &context.plan.frames, member.device);
    let turn_off = |name: String, feature| format!("sudo ethtool -K {name} {feature} off");
    let holds_any = frames.merged && frames.frame_size == 4096;
    let merges = |(index, device): (&u32, &Device)| {
        let link = facts
            .link(*index)
            .filter(|link| link.index != member.link.index)?;
        (device.offloads.gro && matches!(link.kind, Kind::Hardware | Kind::Veth))
            .then(|| link.quoted())
    };
    let merging_below = facts
        .devices
        .iter()
        .find_map(merges)
        .filter(|_| modes::gets_merged_frames(facts, &context.plan.requested, member));
    if let Some(below) = merging_below.filter(|_| !holds_any) {
        let message =
            format!("GRO on {below} makes frames that need Linux 6.6 and a frame size of 4096");
        fail(Unsupported, message, turn_off(below, "gro"))
    } else if !device.offloads.lro || holds_any {
        ok("no frame is merged beyond what can be received")
    } else if device.traits().refuses_lro && context.tries_native(member) {
        let message = format!("{} refuses native XDP while LRO is on", device.driver);
        context.without_native(message, turn_off(member.link.quoted(), "lro"))
    } else {
        warn(
            "LRO can merge segments into frames that are too long for a buffer",
            turn_off(member.link.quoted(), "lro"),
        )
    }
}

pub(super) fn vlan_offload(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let name = member.link.quoted();
    ok(
        match (
            context.topology.tags_matter,
            member.device.offloads.strips_vlan_tags,
        ) {
            (true, true) => {
                format!("{name} hides VLAN tags from XDP, so that is turned off while Shunt runs")
            }
            (_, false) => "off, so XDP sees VLAN tags".to_owned(),
            (false, true) => format!("on, and Shunt needs no tag from {name}"),
        },
    )
}
