//! Everything that the plan looks at. Reading it changes nothing.

mod device;
mod machine;

use std::collections::BTreeMap;
use std::io;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use shunt_ipc::{Interface, Service, abstract_address};
use shunt_xdp::Mode;
use socket2::{Domain, Socket, Type};

pub(crate) use self::device::Device;
pub(crate) use self::machine::Machine;
use crate::links::{self, Kind, Link};
use crate::netlink::Netlink;

#[derive(Clone, Debug)]
pub struct Facts {
    pub(crate) machine: Machine,
    pub(crate) interface: Link,
    /// All links of the network namespace.
    pub(crate) links: Vec<Link>,
    /// Of the interface and of the links under it, by index.
    pub(crate) devices: BTreeMap<u32, Device>,
    /// The process of a Shunt stack that already runs on the interface.
    pub(crate) server: Option<i32>,
    /// The program will take the place of a running stack's.
    pub(crate) is_replacement: bool,
}

impl Facts {
    /// `cpus` are those that were asked for, which are tried.
    pub fn observe(interface: &str, cpus: &[usize]) -> io::Result<Self> {
        let links = Link::all(&mut Netlink::open(0)?)?;
        let mut facts = Self {
            machine: Machine::observe(cpus)?,
            interface: links::named(&links, interface)?.clone(),
            links: Vec::new(),
            devices: BTreeMap::new(),
            server: None,
            is_replacement: false,
        };
        facts.follow(&links);
        if facts.has_program() {
            facts.server = (facts.identity().socket_names(Service::Inspection).iter())
                .find_map(|name| listener_of(name));
        }
        Ok(facts)
    }

    /// Takes the links as they are now, and reads their devices again.
    pub fn follow(&mut self, links: &[Link]) {
        self.links = links.to_vec();
        if let Some(interface) = self.link(self.interface.index) {
            self.interface = interface.clone();
        }
        let (mut devices, mut next) = (BTreeMap::new(), vec![&self.interface]);
        while let Some(link) = next.pop() {
            if devices.contains_key(&link.index) {
                continue;
            }
            devices.insert(
                link.index,
                Device::observe(link, self.devices.get(&link.index)),
            );
            next.extend(self.under(link));
        }
        self.devices = devices;
    }

    pub fn interface(&self) -> &Link {
        &self.interface
    }

    /// Whether an XDP program is attached to the interface or under it.
    pub fn has_program(&self) -> bool {
        let mut devices = self.devices.values();
        devices.any(|device| device.xdp.program.is_some())
    }

    pub fn identity(&self) -> Interface {
        Interface {
            index: self.interface.index,
            name: self.interface.name.clone(),
        }
    }

    pub fn server(&self) -> Option<i32> {
        self.server
    }

    /// For a process that gets the program's links, and frames that are already locked.
    pub fn assume_replacement(&mut self) {
        (self.machine.memlock, self.is_replacement) = (u64::MAX, true);
        for device in self.devices.values_mut() {
            device.xdp.program = None;
        }
    }

    /// Records the mode that the program really has on a device. Later plans follow from it.
    pub fn set_attached(&mut self, device: u32, mode: Mode) {
        if let Some(device) = self.devices.get_mut(&device) {
            device.attached = Some(mode);
        }
    }

    pub(crate) fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    /// The links whose frames `link` gets: its members, or the one that it is stacked on.
    pub(crate) fn under<'a>(&'a self, link: &'a Link) -> impl Iterator<Item = &'a Link> {
        // The link of a veth is its peer.
        let lower = link.lower.filter(|_| link.kind != Kind::Veth);
        let is_under =
            move |other: &&Link| other.master == Some(link.index) || Some(other.index) == lower;
        self.links.iter().filter(is_under)
    }
}

/// The process that listens on an abstract socket.
fn listener_of(name: &str) -> Option<i32> {
    let address = abstract_address(name).ok()?;
    // Any user can take the name, and must not be able to make us wait.
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).ok()?;
    socket.connect(&address).ok()?;
    let peer = getsockopt(&socket, PeerCredentials).ok()?;
    // A process in another PID namespace has no number here. Our own socket opens before the plan.
    Some(peer.pid()).filter(|pid| ![0, std::process::id().cast_signed()].contains(pid))
}

fn read(path: impl AsRef<std::path::Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

fn names_in(directory: impl AsRef<std::path::Path>) -> impl Iterator<Item = String> {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}
