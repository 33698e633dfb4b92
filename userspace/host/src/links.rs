//! The network namespace's links, and how they are stacked.

use std::io;

use netlink_packet_core::{Emitable, ParseableParametrized};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, BondPortState, InfoBond, InfoBondPort, InfoData, InfoPortData,
    InfoVlan, InfoVrf, LinkAttribute, LinkFlags, LinkHeader, LinkInfo, LinkLayerType, LinkXdp,
    MiiStatus, VlanProtocol,
};

use crate::finding::shell_word;
use crate::netlink::{Netlink, RawAttribute, attributes, find, raw_attribute, raw_attributes};

pub type Mac = [u8; 6];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A NIC, real or virtual, with a driver of its own.
    #[default]
    Hardware,
    Veth,
    /// With the one member that sends, in the modes that have one.
    Bond {
        active: Option<u32>,
    },
    /// IEEE 802.1Q.
    Vlan {
        id: u16,
    },
    Vrf {
        table: u32,
    },
    /// Any other device that software makes, by the name that `ip link` gives its type.
    Other(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub alternative_names: Vec<String>,
    pub kind: Kind,
    /// `None` on a link that is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// A sysctl or a router can give IPv6 a lower one.
    pub ipv6_mtu: Option<u32>,
    /// From a sysctl or a router, too.
    pub ipv6_hop_limit: Option<u8>,
    pub up: bool,
    pub carrier: bool,
    pub is_loopback: bool,
    pub does_arp: bool,
    /// The bond, bridge or VRF that it is a member of.
    pub master: Option<u32>,
    /// The link that it is stacked on, if that is in this namespace.
    pub lower: Option<u32>,
    /// A member through which its bond does not send now.
    pub is_standby: bool,
    /// The most receive and transmit queues that it can have.
    pub max_queues: (u32, u32),
    /// The most bytes, and the most frames' worth, that it takes in one segment.
    pub gso_max: (u32, u32),
}

/// Frames that a device lost before any program saw them.
#[derive(Clone, Copy, Debug, Default)]
pub struct RxDrops {
    pub for_lack_of_buffers: u64,
    /// With most drivers, this includes frames of protocols that the kernel does not know.
    pub dropped: u64,
}

impl Link {
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        use LinkAttribute as Attribute;
        let (header, all) = decode(payload)?;
        // Names are bytes to the kernel, so they are read here, where any encoding will do.
        let raw = |kind| raw_attribute(payload.get(header.buffer_len()..)?, kind);
        let names = raw(libc::IFLA_PROP_LIST);
        let names = names.iter().flat_map(|list| raw_attributes(list.value()));
        let kind_name = raw(libc::IFLA_LINKINFO)
            .and_then(|info| raw_attribute(info.value(), libc::IFLA_INFO_KIND).map(text));
        let info = find!(all, Attribute::LinkInfo).map_or(&[][..], Vec::as_slice);
        let ipv6 = find!(all, Attribute::AfSpecUnspec)
            .and_then(|families| find!(families, AfSpecUnspec::Inet6))
            .and_then(|ipv6| find!(ipv6, AfSpecInet6::DevConf));
        let has = |flags| header.flags.contains(flags);
        Some(Self {
            index: header.index,
            name: text(raw(libc::IFLA_IFNAME)?),
            alternative_names: names.map(text).collect(),
            kind: kind_name.map_or(Kind::Hardware, |name| kind(name, info)),
            mac: find!(all, Attribute::Address)
                .filter(|_| header.link_layer_type == LinkLayerType::Ether)
                .and_then(|mac| mac.as_slice().try_into().ok()),
            mtu: *find!(all, Attribute::Mtu)?,
            ipv6_mtu: ipv6.and_then(|settings| settings.mtu6.try_into().ok()),
            ipv6_hop_limit: ipv6.and_then(|settings| settings.hoplimit.try_into().ok()),
            up: has(LinkFlags::Up),
            carrier: has(LinkFlags::Running | LinkFlags::LowerUp),
            is_loopback: has(LinkFlags::Loopback),
            does_arp: !has(LinkFlags::Noarp),
            master: find!(all, Attribute::Controller).copied(),
            lower: find!(all, Attribute::Link).copied().filter(|lower| {
                *lower != header.index && find!(all, Attribute::LinkNetNsId).is_none()
            }),
            is_standby: is_standby(info),
            max_queues: (
                *find!(all, Attribute::NumRxQueues).unwrap_or(&1),
                *find!(all, Attribute::NumTxQueues).unwrap_or(&1),
            ),
            gso_max: (
                *find!(all, Attribute::GsoMaxSize).unwrap_or(&0),
                *find!(all, Attribute::GsoMaxSegs).unwrap_or(&0),
            ),
        })
    }

    pub(crate) fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        netlink.dump(libc::RTM_GETLINK, &LinkHeader::default(), Self::parse)
    }

    /// `None` if it is gone.
    pub(crate) fn read(netlink: &mut Netlink, index: u32) -> io::Result<Option<(Self, RxDrops)>> {
        read_one(netlink, index, |payload| {
            Some((Self::parse(payload)?, rx_drops(payload)))
        })
    }

    /// The ID of the XDP program that is attached now, and whether it is in generic mode.
    pub(crate) fn xdp_program(&self) -> io::Result<Option<(u32, bool)>> {
        read_one(&mut Netlink::open(0)?, self.index, |payload| {
            let (_, all) = decode(payload)?;
            let programs = find!(all, LinkAttribute::Xdp)?;
            let native = find!(programs, LinkXdp::DrvProgId).map(|id| (*id, false));
            let generic = find!(programs, LinkXdp::SkbProgId).map(|id| (*id, true));
            let offloaded = find!(programs, LinkXdp::HwProgId).map(|id| (*id, false));
            native.or(generic).or(offloaded)
        })
    }

    /// Whether it is a macvlan or an ipvlan on `lower`, and so gets its frames by way of `lower`.
    pub(crate) fn is_virtual_on(&self, lower: &Self) -> bool {
        matches!(&self.kind, Kind::Other(kind) if kind == "macvlan" || kind == "ipvlan")
            && self.lower == Some(lower.index)
            && self.master == lower.master
    }

    /// Its name, quoted for a shell if it must be.
    pub(crate) fn quoted(&self) -> String {
        shell_word(&self.name)
    }
}

fn read_one<T>(
    netlink: &mut Netlink,
    index: u32,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Option<T>> {
    let request = LinkHeader {
        index,
        ..LinkHeader::default()
    };
    match netlink.request(libc::RTM_GETLINK, 0, &request, parse) {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        answers => Ok(answers?.pop()),
    }
}

fn decode(payload: &[u8]) -> Option<(LinkHeader, Vec<LinkAttribute>)> {
    let (header, family) = (LinkHeader::parse(payload).ok()?, AddressFamily::Unspec);
    let all = attributes(payload, &header, |raw| {
        LinkAttribute::parse_with_param(raw, family)
    });
    // A bridge announces its ports in a family of its own.
    (header.interface_family == family).then_some((header, all))
}

fn text(attribute: RawAttribute<'_>) -> String {
    let value = attribute.value();
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}

fn kind(name: String, info: &[LinkInfo]) -> Kind {
    let known = match find!(info, LinkInfo::Data) {
        _ if name == "veth" => Some(Kind::Veth),
        Some(InfoData::Bond(bond)) => Some(Kind::Bond {
            active: find!(bond, InfoBond::ActivePort).copied(),
        }),
        Some(InfoData::Vlan(vlan))
            if vlan.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Q)) =>
        {
            find!(vlan, InfoVlan::Id).map(|id| Kind::Vlan { id: *id })
        }
        Some(InfoData::Vrf(vrf)) => {
            find!(vrf, InfoVrf::TableId).map(|table| Kind::Vrf { table: *table })
        }
        _ => None,
    };
    known.unwrap_or(Kind::Other(name))
}

fn is_standby(info: &[LinkInfo]) -> bool {
    let Some(InfoPortData::BondPort(member)) = find!(info, LinkInfo::PortData) else {
        return false;
    };
    member.iter().any(|attribute| match attribute {
        InfoBondPort::BondPortState(state) => *state != BondPortState::Active,
        InfoBondPort::MiiStatus(status) => *status != MiiStatus::Up,
        _ => false,
    })
}

pub(crate) fn rx_drops(payload: &[u8]) -> RxDrops {
    let (_, all) = decode(payload).unwrap_or_default();
    find!(all, LinkAttribute::Stats64).map_or_else(RxDrops::default, |stats| RxDrops {
        for_lack_of_buffers: stats.rx_fifo_errors.wrapping_add(stats.rx_missed_errors),
        dropped: stats.rx_dropped,
    })
}

/// The link with this name or alternative name.
pub(crate) fn named<'a>(links: &'a [Link], name: &str) -> io::Result<&'a Link> {
    let is_named = |link: &&Link| {
        link.name == name || link.alternative_names.iter().any(|other| other == name)
    };
    links.iter().find(is_named).ok_or_else(|| {
        let usable = links.iter().filter(|link| link.mac.is_some()).take(8);
        let names: Vec<_> = usable.map(|link| link.name.as_str()).collect();
        let remedy = match names.as_slice() {
            [] => "this network namespace has no Ethernet interface to use instead".to_owned(),
            names => format!("choose one of {}", names.join(", ")),
        };
        let message = format!("there is no interface named {name:?}: {remedy}");
        io::Error::new(io::ErrorKind::NotFound, message)
    })
}

#[cfg(test)]
mod tests;
