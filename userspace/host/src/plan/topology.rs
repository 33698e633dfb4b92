//! From the interface, which has the addresses and routes, to the devices that carry its frames.

use shunt_xdp::Mode;

use super::RequestedOptions;
use crate::facts::{Device, Facts};
use crate::links::{Kind, Link};

pub(super) struct Topology<'a> {
    pub(super) vlan: Option<u16>,
    /// The devices also carry frames of VLANs, which only their tags tell from the interface's.
    pub(super) tags_matter: bool,
    pub(super) members: Vec<Member<'a>>,
}

pub(super) struct Member<'a> {
    pub(super) link: &'a Link,
    pub(super) device: &'a Device,
    pub(super) transmits: bool,
    /// It gets the program from the device above it, which also sends for it.
    pub(super) is_vf: bool,
}

impl<'a> Topology<'a> {
    /// Where the frames cannot be met further down, the interface is its own device.
    pub(super) fn of(facts: &'a Facts, requested: &RequestedOptions) -> Self {
        let interface = &facts.interface;
        let below = match interface.kind {
            _ if requested.attach_mode == Some(Mode::Generic) => None,
            Kind::Vlan { id } => (facts.under(interface).next())
                .and_then(|lower| devices_of(facts, lower))
                .filter(|members| members.iter().all(shows_tags))
                .map(|members| (Some(id), members)),
            _ => devices_of(facts, interface).map(|members| (None, members)),
        };
        let (vlan, members) =
            below.unwrap_or_else(|| (None, Vec::from_iter(member(facts, interface))));
        let has_vlans = facts.links.iter().any(|link| {
            matches!(link.kind, Kind::Vlan { .. }) && link.lower == Some(interface.index)
        });
        Self {
            vlan,
            tags_matter: (vlan.is_some() || has_vlans) && members.iter().all(shows_tags),
            members,
        }
    }
}

fn member<'a>(facts: &'a Facts, link: &'a Link) -> Option<Member<'a>> {
    Some(Member {
        link,
        device: facts.devices.get(&link.index)?,
        transmits: true,
        is_vf: false,
    })
}

/// A veth's peer and Hyper-V keep a tag beside the frame, where no program sees it.
fn shows_tags(member: &Member<'_>) -> bool {
    member.link.kind == Kind::Hardware && !member.device.traits().shares_with_vf
}

fn devices_of<'a>(facts: &'a Facts, link: &'a Link) -> Option<Vec<Member<'a>>> {
    match link.kind {
        Kind::Hardware | Kind::Veth => {
            let itself = member(facts, link)?;
            let has_vfs = itself.device.traits().shares_with_vf;
            let vfs = facts
                .under(link)
                .filter(|vf| has_vfs && vf.up)
                .filter_map(|vf| {
                    Some(Member {
                        transmits: false,
                        is_vf: true,
                        ..member(facts, vf)?
                    })
                });
            Some([itself].into_iter().chain(vfs).collect())
        }
        Kind::Bond { active } => {
            let mut members = Vec::new();
            for link in facts.under(link) {
                let in_use = active.map_or(!link.is_standby && link.carrier, |active| {
                    active == link.index
                });
                members.extend(devices_of(facts, link)?.into_iter().map(|member| Member {
                    transmits: member.transmits && in_use,
                    ..member
                }));
            }
            Some(members)
        }
        _ => None,
    }
}
