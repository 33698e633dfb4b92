//! The addresses that are assigned to the namespace's links.

use std::io;
use std::net::IpAddr;

use crate::netlink::{Netlink, attribute, ip, u32_at};

const HEADER_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) ip: IpAddr,
    pub(crate) link: u32,
}

impl Address {
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let attributes = payload.get(HEADER_LEN..)?;
        if u32::from(payload[2]) & libc::IFA_F_DADFAILED != 0 {
            return None;
        }
        // IFA_ADDRESS is the peer's when the link has one.
        let bytes = attribute(attributes, libc::IFA_LOCAL)
            .or_else(|| attribute(attributes, libc::IFA_ADDRESS))?;
        Some(Self {
            ip: ip(bytes)?,
            link: u32_at(payload, 4)?,
        })
    }

    pub(crate) fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        netlink.dump(libc::RTM_GETADDR, &[0; HEADER_LEN], Self::parse)
    }
}

pub(crate) fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(v6) if v6.is_unicast_link_local())
}
