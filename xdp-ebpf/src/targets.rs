//! The addresses and ports that are steered.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData};

use crate::Error;
use crate::layout::{
    self, Address, Endpoint, PORT_HAS_ENDPOINTS, PORT_HAS_KERNEL_CONNECTIONS, PORT_IPV4_LISTENER,
    PORT_IPV6_LISTENER, PORT_ROLE_MASK, PORTS_PER_BLOCK, PortBlock, take_map,
};

/// The port's flag, if `ip` stands for all addresses of one family.
fn family_flag(ip: Option<IpAddr>) -> Option<u8> {
    ip.filter(IpAddr::is_unspecified).map(|ip| match ip {
        IpAddr::V4(_) => PORT_IPV4_LISTENER,
        IpAddr::V6(_) => PORT_IPV6_LISTENER,
    })
}

/// What a steered port is for. The values are those of `enum role` in `bpf/maps.h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The source port of connections that we open.
    Outgoing = 1,
    /// Accepts connections, so cookies and the prefix lists apply.
    Listener = 2,
}

/// An address, or `None` for all, and a port.
pub type Target = (Option<IpAddr>, u16);
/// An earlier process, by its number, or `None` for this one. That sorts first, so its role wins.
pub type Holder = Option<u64>;

/// The maps, each with a copy of its contents so that a change needs no reading back.
pub(crate) struct Targets {
    port_map: Array<MapData, PortBlock>,
    ports: Vec<PortBlock>,
    endpoint_map: HashMap<MapData, Endpoint, u8>,
    endpoints: BTreeSet<(u16, Address)>,
    held: BTreeMap<(Target, Holder), Role>,
}

impl Targets {
    pub fn new(object: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self {
            port_map: take_map(object, "ports")?,
            ports: vec![[0; PORTS_PER_BLOCK]; (1 << 16) / PORTS_PER_BLOCK],
            endpoint_map: take_map(object, "endpoints")?,
            endpoints: BTreeSet::new(),
            held: BTreeMap::new(),
        })
    }

    /// A target is steered for as long as anyone holds it.
    pub fn hold(
        &mut self,
        target: Target,
        holder: Holder,
        role: Option<Role>,
    ) -> Result<(), Error> {
        let before = match role {
            Some(role) => self.held.insert((target, holder), role),
            None => self.held.remove(&(target, holder)),
        };
        if before == role {
            return Ok(());
        }
        let mut holders = self.held.range((target, None)..=(target, Some(u64::MAX)));
        let outcome = match holders.next().map(|(_, role)| *role) {
            Some(role) => self.add(target.0, target.1, role),
            None => self.remove(target.0, target.1),
        };
        outcome.inspect_err(|_| {
            self.held.remove(&(target, holder));
        })
    }

    pub fn held_by(&self, holder: Holder) -> Vec<(Target, Role)> {
        let own = self.held.iter().filter(|((_, by), _)| *by == holder);
        own.map(|((target, _), role)| (*target, *role)).collect()
    }

    pub fn pass_kernel_connections(&mut self, port: u16, passes: bool) -> Result<(), Error> {
        let flag = PORT_HAS_KERNEL_CONNECTIONS;
        self.set_port_bits(port, flag, if passes { flag } else { 0 })
    }

    fn add(&mut self, ip: Option<IpAddr>, port: u16, role: Role) -> Result<(), Error> {
        if let Some(flag) = family_flag(ip) {
            return self.set_port_bits(port, flag, flag);
        }
        let Some(address) = ip.map(layout::address) else {
            return self.set_port_bits(port, PORT_ROLE_MASK, role as u8);
        };
        self.endpoint_map
            .insert(endpoint(address, port), role as u8, 0)
            .map_err(Error::while_adding_to("address and port pairs"))?;
        self.endpoints.insert((port, address));
        self.set_port_bits(port, PORT_HAS_ENDPOINTS, PORT_HAS_ENDPOINTS)
    }

    fn remove(&mut self, ip: Option<IpAddr>, port: u16) -> Result<(), Error> {
        if let Some(flag) = family_flag(ip) {
            return self.set_port_bits(port, flag, 0);
        }
        let Some(address) = ip.map(layout::address) else {
            return self.set_port_bits(port, PORT_ROLE_MASK, 0);
        };
        if self.endpoints.remove(&(port, address)) {
            self.endpoint_map
                .remove(&endpoint(address, port))
                .map_err(Error::while_updating)?;
        }
        let mut others = self.endpoints.range((port, [0; 16])..=(port, [0xff; 16]));
        match others.next() {
            Some(_) => Ok(()),
            None => self.set_port_bits(port, PORT_HAS_ENDPOINTS, 0),
        }
    }

    fn set_port_bits(&mut self, port: u16, mask: u8, bits: u8) -> Result<(), Error> {
        let index = usize::from(port) / PORTS_PER_BLOCK;
        let mut block = self.ports[index];
        let flags = &mut block[usize::from(port) % PORTS_PER_BLOCK];
        *flags = *flags & !mask | bits;
        self.port_map
            .set(index as u32, block, 0)
            .map_err(Error::while_updating)?;
        self.ports[index] = block;
        Ok(())
    }
}

fn endpoint(address: Address, port: u16) -> Endpoint {
    Endpoint {
        address,
        port: port.into(),
    }
}
