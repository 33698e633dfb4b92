//! A machine on the test network.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;
use std::time::Duration;

use crate::{Machine, Namespace, PacketSocket, wait_until};

const CARRIER_TIMEOUT: Duration = Duration::from_secs(60);

/// A [`Machine`] with an interface. Host number N has 198.18.0.N/16 and 2001:db8::N/64; the
/// addresses of those prefixes from number 10 up are free for tests to add.
#[derive(Clone, Debug)]
pub struct Host<M = Namespace> {
    machine: M,
    interface: &'static str,
    number: u8,
}

impl<M> Deref for Host<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.machine
    }
}

impl Host {
    pub fn new(interface: &'static str, number: u8) -> io::Result<Self> {
        Ok(Self::on(Namespace::new()?, interface, number))
    }

    pub fn ifindex(&self) -> io::Result<u32> {
        self.interface_index(self.interface)
    }

    /// Sends and receives whole frames on the interface.
    pub fn packet_socket(&self) -> io::Result<PacketSocket> {
        PacketSocket::open(self, self.interface)
    }

    /// Makes the interface, as one end of a veth pair whose other end goes to `peer`.
    pub(crate) fn plug_into(&self, peer: &Namespace, name: &str, shape: &str) -> io::Result<()> {
        let (interface, peer) = (self.interface, peer.path());
        self.run(&format!(
            "ip link add {interface} {shape} type veth peer name {name} {shape} netns {peer}"
        ))
        .map(drop)
    }
}

impl<M: Machine> Host<M> {
    pub fn on(machine: M, interface: &'static str, number: u8) -> Self {
        Self {
            machine,
            interface,
            number,
        }
    }

    pub fn interface(&self) -> &'static str {
        self.interface
    }

    pub fn ipv4(&self) -> Ipv4Addr {
        Ipv4Addr::new(198, 18, 0, self.number)
    }

    pub fn ipv6(&self) -> Ipv6Addr {
        Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, self.number.into())
    }

    /// The IPv4 address and the IPv6 address.
    pub fn addresses(&self) -> [IpAddr; 2] {
        [self.ipv4().into(), self.ipv6().into()]
    }

    /// The MAC address that the interface started with.
    pub fn mac(&self) -> [u8; 6] {
        [2, 0, 0, 0, 0, self.number]
    }

    /// Adds an address of the test network, usable at once.
    pub fn add_address(&self, address: IpAddr) -> io::Result<()> {
        self.change_address("add", address)
    }

    pub fn remove_address(&self, address: IpAddr) -> io::Result<()> {
        self.change_address("del", address)
    }

    fn change_address(&self, verb: &str, address: IpAddr) -> io::Result<()> {
        let suffix = if address.is_ipv4() { "16" } else { "64 nodad" };
        let interface = self.interface;
        self.run(&format!(
            "ip address {verb} {address}/{suffix} dev {interface}"
        ))
        .map(drop)
    }

    /// Changes the interface, as in `set_link("mtu 1400")` or `set_link("down")`.
    pub fn set_link(&self, settings: &str) -> io::Result<()> {
        self.run(&format!("ip link set dev {} {settings}", self.interface))
            .map(drop)
    }

    /// Switches offloads in `ethtool -K`'s words. `"tx off"` finishes checksums and ends TSO.
    /// `"gro on"` lets this host receive what its peer sends with XDP_TX.
    pub fn set_offloads(&self, settings: &str) -> io::Result<()> {
        self.run(&format!("ethtool -K {} {settings}", self.interface))
            .map(drop)
    }

    /// Makes new TCP connections on the test network use a congestion control such as `cubic`.
    pub fn set_congestion_control(&self, name: &str) -> io::Result<()> {
        // A route may name any algorithm, while a namespace's sysctl may name only a few.
        for route in ["198.18.0.0/16", "2001:db8::/64 metric 1"] {
            let interface = self.interface;
            self.run(&format!(
                "ip route replace {route} dev {interface} congctl {name}"
            ))?;
        }
        Ok(())
    }

    /// What `ip link show` says about the interface.
    pub fn describe_link(&self) -> io::Result<String> {
        self.run(&format!("ip -details link show dev {}", self.interface))
    }

    pub fn has_xdp_program(&self) -> io::Result<bool> {
        Ok(self.describe_link()?.contains("prog/xdp"))
    }

    /// Waits until the interface can send: a link that has just come up drops frames for a moment.
    pub fn wait_for_carrier(&self) -> io::Result<()> {
        wait_for_carrier(&self.machine, self.interface)
    }

    pub fn bring_up(&self) -> io::Result<()> {
        self.set_sysctl(&format!("ipv6/conf/{}/accept_dad", self.interface), "0")?;
        let mac = self.mac().map(|byte| format!("{byte:02x}")).join(":");
        self.set_link(&format!("address {mac} up"))?;
        let add = |address| self.add_address(address);
        self.addresses().into_iter().try_for_each(add)
    }
}

pub(crate) fn wait_for_carrier(machine: &impl Machine, interface: &str) -> io::Result<()> {
    let show = format!("ip link show dev {interface}");
    let settled = wait_until(CARRIER_TIMEOUT, || match machine.run(&show) {
        Ok(text) => text.contains("state UP").then_some(Ok(())),
        Err(error) => Some(Err(error)),
    });
    settled.unwrap_or_else(|| Err(io::Error::other(format!("{interface} did not come up"))))
}
