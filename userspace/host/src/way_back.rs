//! Whether a frame that the XDP program sends back with XDP_TX arrives.
//!
//! A veth drops it without a word unless the peer has GRO on or a program of its own. The peer may
//! be in a namespace that we cannot see, but since Linux 6.3 our end lists the XDP feature
//! `NDO_XMIT` exactly while the peer can receive.

use std::io;

use shunt_xdp::Mode;

use crate::links::{Kind, Link};
use crate::netlink::{Netlink, attribute, push_attribute, u16_at};

const GENERIC_HEADER_LEN: usize = 4;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;

pub enum WayBack {
    Always,
    /// A veth, on a kernel that does not tell.
    Unknown,
    UpToThePeer(Features),
}

impl WayBack {
    pub fn new(device: &Link, attached: Mode) -> Self {
        // In generic mode the kernel sends the frame as it would any other.
        if attached == Mode::Generic || device.kind != Kind::Veth {
            return Self::Always;
        }
        Features::open(device.index).map_or(Self::Unknown, Self::UpToThePeer)
    }

    pub fn is_open(&mut self) -> bool {
        match self {
            Self::Always => true,
            Self::Unknown => false,
            Self::UpToThePeer(features) => features
                .read()
                .is_ok_and(|features| features & NETDEV_XDP_ACT_NDO_XMIT != 0),
        }
    }
}

/// An interface's XDP features, from the `netdev` family of generic netlink.
pub struct Features {
    netlink: Netlink,
    family: u16,
    interface: u32,
}

impl Features {
    fn open(interface: u32) -> io::Result<Self> {
        let mut netlink = Netlink::open_protocol(libc::NETLINK_GENERIC, 0)?;
        let (controller, command) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let request = message(command, libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let mut families = netlink.request(controller, 0, &request, |answer| {
            u16_at(field(answer, libc::CTRL_ATTR_FAMILY_ID as u16)?, 0)
        })?;
        Ok(Self {
            family: families.pop().ok_or(io::ErrorKind::Unsupported)?,
            netlink,
            interface,
        })
    }

    fn read(&mut self) -> io::Result<u64> {
        let interface = self.interface.to_ne_bytes();
        let request = message(NETDEV_CMD_DEV_GET, NETDEV_A_DEV_IFINDEX, &interface);
        let mut answers = self.netlink.request(self.family, 0, &request, |answer| {
            let value = field(answer, NETDEV_A_DEV_XDP_FEATURES)?;
            value.try_into().ok().map(u64::from_ne_bytes)
        })?;
        Ok(answers.pop().unwrap_or(0))
    }
}

/// A command of version 1, with one attribute.
fn message(command: u8, kind: u16, value: &[u8]) -> Vec<u8> {
    let mut payload = vec![command, 1, 0, 0];
    push_attribute(&mut payload, kind, value);
    payload
}

fn field(answer: &[u8], kind: u16) -> Option<&[u8]> {
    attribute(answer.get(GENERIC_HEADER_LEN..)?, kind)
}
