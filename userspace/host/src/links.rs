//! The network namespace's links, and how they are stacked.

use std::io;

use crate::finding::shell_word;
use crate::netlink::{Netlink, attribute, attributes, text, u16_at, u32_at};

pub type Mac = [u8; 6];

const HEADER_LEN: usize = 16;
const IFLA_BOND_ACTIVE_SLAVE: u16 = 2;
const IFLA_BOND_SLAVE_STATE: u16 = 1;
const IFLA_BOND_SLAVE_MII_STATUS: u16 = 2;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_VRF_TABLE: u16 = 1;
const IFLA_INET6_CONF: u16 = 2;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
const IFLA_XDP_HW_PROG_ID: u16 = 7;
const DEVCONF_HOPLIMIT: usize = 1;
const DEVCONF_MTU6: usize = 2;
/// Of the fields of `struct rtnl_link_stats64`.
const RX_DROPPED: usize = 6;
const RX_FIFO_ERRORS: usize = 14;
const RX_MISSED_ERRORS: usize = 15;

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
        // A bridge announces its ports in a family of its own.
        let all = payload.get(HEADER_LEN..).filter(|_| payload[0] == 0)?;
        let find = |kind| attribute(all, kind);
        let number = |kind| find(kind).and_then(|value| u32_at(value, 0));
        let (index, flags) = (u32_at(payload, 4)?, u32_at(payload, 8)?);
        let has = |flag: libc::c_int| flags & flag as u32 != 0;
        let is_ethernet = u16_at(payload, 2)? == libc::ARPHRD_ETHER;
        let info = find(libc::IFLA_LINKINFO).unwrap_or_default();
        let names = attributes(find(libc::IFLA_PROP_LIST).unwrap_or_default());
        let ipv6 = find(libc::IFLA_AF_SPEC)
            .and_then(|families| attribute(families, libc::AF_INET6 as u16))
            .and_then(|ipv6| attribute(ipv6, IFLA_INET6_CONF));
        Some(Self {
            index,
            name: text(find(libc::IFLA_IFNAME)?),
            alternative_names: names.map(|(_, name)| text(name)).collect(),
            kind: kind(info),
            mac: find(libc::IFLA_ADDRESS)
                .filter(|_| is_ethernet)
                .and_then(|mac| mac.try_into().ok()),
            mtu: number(libc::IFLA_MTU)?,
            ipv6_mtu: ipv6.and_then(|settings| u32_at(settings, 4 * DEVCONF_MTU6)),
            ipv6_hop_limit: ipv6
                .and_then(|settings| u32_at(settings, 4 * DEVCONF_HOPLIMIT)?.try_into().ok()),
            up: has(libc::IFF_UP),
            carrier: has(libc::IFF_RUNNING) && has(libc::IFF_LOWER_UP),
            is_loopback: has(libc::IFF_LOOPBACK),
            does_arp: !has(libc::IFF_NOARP),
            master: number(libc::IFLA_MASTER),
            lower: number(libc::IFLA_LINK)
                .filter(|lower| *lower != index && find(libc::IFLA_LINK_NETNSID).is_none()),
            is_standby: is_standby(info),
            max_queues: (
                number(libc::IFLA_NUM_RX_QUEUES).unwrap_or(1),
                number(libc::IFLA_NUM_TX_QUEUES).unwrap_or(1),
            ),
            gso_max: (
                number(libc::IFLA_GSO_MAX_SIZE).unwrap_or(0),
                number(libc::IFLA_GSO_MAX_SEGS).unwrap_or(0),
            ),
        })
    }

    pub(crate) fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        netlink.dump(libc::RTM_GETLINK, &[0; HEADER_LEN], Self::parse)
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
            let xdp = attribute(payload.get(HEADER_LEN..)?, libc::IFLA_XDP)?;
            let kinds = [
                IFLA_XDP_DRV_PROG_ID,
                IFLA_XDP_SKB_PROG_ID,
                IFLA_XDP_HW_PROG_ID,
            ];
            let id = |kind| {
                Some((
                    u32_at(attribute(xdp, kind)?, 0)?,
                    kind == IFLA_XDP_SKB_PROG_ID,
                ))
            };
            kinds.into_iter().find_map(id)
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
    let mut request = [0; HEADER_LEN];
    request[4..8].copy_from_slice(&index.to_ne_bytes());
    match netlink.request(libc::RTM_GETLINK, 0, &request, parse) {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        answers => Ok(answers?.pop()),
    }
}

fn kind(info: &[u8]) -> Kind {
    let Some(name) = attribute(info, libc::IFLA_INFO_KIND).map(text) else {
        return Kind::Hardware;
    };
    let field = |kind| attribute(attribute(info, libc::IFLA_INFO_DATA)?, kind);
    let dot1q = (libc::ETH_P_8021Q as u16).to_be_bytes();
    let known = match name.as_str() {
        "veth" => Some(Kind::Veth),
        "bond" => Some(Kind::Bond {
            active: field(IFLA_BOND_ACTIVE_SLAVE).and_then(|index| u32_at(index, 0)),
        }),
        "vlan" if field(IFLA_VLAN_PROTOCOL) == Some(&dot1q) => field(IFLA_VLAN_ID)
            .and_then(|id| u16_at(id, 0))
            .map(|id| Kind::Vlan { id }),
        "vrf" => field(IFLA_VRF_TABLE)
            .and_then(|table| u32_at(table, 0))
            .map(|table| Kind::Vrf { table }),
        _ => None,
    };
    known.unwrap_or(Kind::Other(name))
}

/// Both the state and the link's status are zero for a member in use.
fn is_standby(info: &[u8]) -> bool {
    let member = attribute(info, libc::IFLA_INFO_SLAVE_DATA).unwrap_or_default();
    let is_set = |kind| attribute(member, kind).is_some_and(|value| value != [0]);
    attribute(info, libc::IFLA_INFO_SLAVE_KIND)
        .map(text)
        .as_deref()
        == Some("bond")
        && (is_set(IFLA_BOND_SLAVE_STATE) || is_set(IFLA_BOND_SLAVE_MII_STATUS))
}

pub(crate) fn rx_drops(payload: &[u8]) -> RxDrops {
    let all = payload.get(HEADER_LEN..).unwrap_or_default();
    let (fields, _) = attribute(all, libc::IFLA_STATS64)
        .unwrap_or_default()
        .as_chunks();
    let field = |index: usize| fields.get(index).copied().map_or(0, u64::from_ne_bytes);
    RxDrops {
        for_lack_of_buffers: field(RX_FIFO_ERRORS).wrapping_add(field(RX_MISSED_ERRORS)),
        dropped: field(RX_DROPPED),
    }
}

/// The link with this name or alternative name.
pub(crate) fn find<'a>(links: &'a [Link], name: &str) -> io::Result<&'a Link> {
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
