//! The checks of the interface and the devices under it.

use std::io::ErrorKind::{InvalidInput, NetworkDown, Unsupported};

use shunt_xdp::MAX_DEVICES;

use super::{Context, Member};
use crate::facts::Facts;
use crate::finding::{Finding, fail, ok, setting, warn};
use crate::links::{Kind, Link};

const LIST_INTERFACES: &str = "ip -brief link  # and choose another";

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
