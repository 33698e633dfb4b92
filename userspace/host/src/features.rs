//! An interface's XDP features and NAPI instances, from the `netdev` family of generic netlink (Linux 6.3).

use std::io;

use netlink_packet_core::{DefaultNla, Emitable, parse_u16, parse_u32, parse_u64};

use crate::netlink::{Netlink, RawAttribute, raw_attribute};

const GENERIC_HEADER_LEN: usize = 4;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XSK_FEATURES: u16 = 6;
const NETDEV_CMD_QUEUE_GET: u8 = 10;
const NETDEV_A_QUEUE_ID: u16 = 1;
const NETDEV_A_QUEUE_IFINDEX: u16 = 2;
const NETDEV_A_QUEUE_TYPE: u16 = 3;
const NETDEV_A_QUEUE_NAPI_ID: u16 = 4;
const NETDEV_QUEUE_TYPE_RX: u32 = 0;

pub struct XdpFeatures {
    netlink: Netlink,
    family: u16,
    interface: u32,
}

impl XdpFeatures {
    pub(crate) fn open(interface: u32) -> io::Result<Self> {
        let mut netlink = Netlink::open_protocol(libc::NETLINK_GENERIC, 0)?;
        let (controller, command) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let request = Command(
            command,
            DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".into()),
        );
        let mut families = netlink.request(controller, 0, &request, |answer| {
            parse_u16(field(answer, libc::CTRL_ATTR_FAMILY_ID as u16)?.value()).ok()
        })?;
        Ok(Self {
            family: families.pop().ok_or(io::ErrorKind::Unsupported)?,
            netlink,
            interface,
        })
    }

    pub(crate) fn read(&mut self) -> io::Result<u64> {
        self.read_bits(NETDEV_A_DEV_XDP_FEATURES)
    }

    /// What the driver does for a zero-copy socket (Linux 6.8).
    pub(crate) fn read_for_sockets(&mut self) -> io::Result<u64> {
        self.read_bits(NETDEV_A_DEV_XSK_FEATURES)
    }

    fn read_bits(&mut self, attribute: u16) -> io::Result<u64> {
        let interface = self.interface.to_ne_bytes();
        let request = Command(
            NETDEV_CMD_DEV_GET,
            DefaultNla::new(NETDEV_A_DEV_IFINDEX, interface.into()),
        );
        let mut answers = self.netlink.request(self.family, 0, &request, |answer| {
            parse_u64(field(answer, attribute)?.value()).ok()
        })?;
        Ok(answers.pop().unwrap_or(0))
    }

    /// Each receive queue that has a NAPI instance, with that instance's ID (Linux 6.8).
    pub(crate) fn napi_ids(&mut self) -> io::Result<Vec<(u32, u32)>> {
        let interface = self.interface.to_ne_bytes();
        let request = Command(
            NETDEV_CMD_QUEUE_GET,
            DefaultNla::new(NETDEV_A_QUEUE_IFINDEX, interface.into()),
        );
        let dump = libc::NLM_F_DUMP as u16;
        self.netlink.request(self.family, dump, &request, |answer| {
            let number = |kind| parse_u32(field(answer, kind)?.value()).ok();
            let queue = (number(NETDEV_A_QUEUE_ID)?, number(NETDEV_A_QUEUE_NAPI_ID)?);
            (number(NETDEV_A_QUEUE_TYPE)? == NETDEV_QUEUE_TYPE_RX).then_some(queue)
        })
    }
}

/// A command of version 1, with one attribute.
struct Command(u8, DefaultNla);

impl Emitable for Command {
    fn buffer_len(&self) -> usize {
        GENERIC_HEADER_LEN + self.1.buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        let (header, attribute) = buffer.split_at_mut(GENERIC_HEADER_LEN);
        header.copy_from_slice(&[self.0, 1, 0, 0]);
        self.1.emit(attribute);
    }
}

fn field(answer: &[u8], kind: u16) -> Option<RawAttribute<'_>> {
    raw_attribute(answer.get(GENERIC_HEADER_LEN..)?, kind)
}
