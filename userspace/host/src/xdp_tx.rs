//! Whether a frame that the XDP program sends back with XDP_TX arrives.
//!
//! A veth drops it without a word unless the peer has GRO on or a program of its own. The peer may
//! be in a namespace that we cannot see, but since Linux 6.3 our end lists the XDP feature
//! `NDO_XMIT` exactly while the peer can receive.

use shunt_xdp::Mode;

use crate::features::XdpFeatures;
use crate::links::{Kind, Link};

const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;

pub enum XdpTx {
    Always,
    /// A veth, on a kernel that does not tell.
    Unknown,
    DependsOnPeer(XdpFeatures),
}

impl XdpTx {
    pub fn new(device: &Link, attached: Mode) -> Self {
        // In generic mode the kernel sends the frame as it would any other.
        if attached == Mode::Generic || device.kind != Kind::Veth {
            return Self::Always;
        }
        XdpFeatures::open(device.index).map_or(Self::Unknown, Self::DependsOnPeer)
    }

    pub fn works(&mut self) -> bool {
        match self {
            Self::Always => true,
            Self::Unknown => false,
            Self::DependsOnPeer(features) => features
                .read()
                .is_ok_and(|features| features & NETDEV_XDP_ACT_NDO_XMIT != 0),
        }
    }
}
