//! The ports that we listen on, and which workers listen on each.
//!
//! A port stays reserved and steered until its last user lets go of it, since the connections that a
//! listener accepted outlive it.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use shunt_xdp::{Role, Steering};
use socket2::Socket;

use super::kernel_connections::KernelConnections;
use super::local_listener::{ExportedListener, LocalListener};
use crate::network::Network;
use crate::{ListenAddr, zone};

/// A port takes up to three descriptors, so this many come near the usual soft limit of 1,024.
const MANY_PORTS: usize = 256;

/// An address, and a worker that listens on it.
pub type Listener = (ListenAddr, u8);

#[derive(Default)]
pub struct ListeningPorts {
    /// For each address that is reserved. The first has that address.
    reservations: Vec<Vec<LocalListener>>,
    /// An entry for each call of `reserve` that `free` has not undone.
    users: Vec<ListenAddr>,
    /// Reserved by earlier processes, which may still have connections there.
    inherited: Vec<ListenAddr>,
    /// Listeners on one address, which are steered only while that is local.
    on_one_address: Vec<ListenAddr>,
    pub listeners: Vec<Listener>,
    pub kernel_connections: KernelConnections,
    version: u64,
}

impl ListeningPorts {
    /// Returns the address with the port that the kernel chose, if it was asked to.
    pub fn reserve(&mut self, address: ListenAddr, network: &Network) -> io::Result<ListenAddr> {
        let (interface, ip, port) = (&network.link.name, address.ip(), address.port());
        if ip.is_loopback() {
            return Err(io::Error::new(
                io::ErrorKind::AddrNotAvailable,
                format!(
                    "no client of {interface} can reach {ip}: choose another address, or give only the port"
                ),
            ));
        }
        if zone::is_foreign(address.into(), network.link.index) {
            return Err(io::Error::new(
                io::ErrorKind::AddrNotAvailable,
                format!(
                    "the zone of {address} is not {interface}: write [{ip}%{interface}]:{port}, or serve the other interface"
                ),
            ));
        }
        let address = ListenAddr::from(zone::on_link(address.into(), network.link.index));
        if let Some((_, holder)) = network
            .other_addresses
            .iter()
            .find(|(other, _)| *other == ip)
            && !network.service_addresses.contains(&ip)
            && !self.users.contains(&address)
        {
            tracing::warn!(
                "{ip} is an address of {holder}, but only clients whose frames arrive on {interface} \
                 are served: for the others, serve {holder}"
            );
        }
        let mut held = self.reservations.iter().map(|sockets| sockets[0].address());
        let address = match held.any(|held| held.covers(ip, port)) {
            true => address,
            false => self.widen(address, network)?,
        };
        self.users.push(address);
        Ok(address)
    }

    /// As [`reserve`](Self::reserve), for a port that the caller holds with a kernel socket.
    pub fn add_user(&mut self, address: ListenAddr) {
        self.users.push(address);
    }

    /// The new reservation takes the place of our own narrower ones. Closing them first would leave
    /// the port free for a moment, and for good if this fails.
    fn widen(&mut self, address: ListenAddr, network: &Network) -> io::Result<ListenAddr> {
        if self.reservations.len() >= MANY_PORTS {
            super::sources::raise_descriptor_limit();
        }
        let is_narrower = |sockets: &[LocalListener]| {
            let held = sockets[0].address();
            address.covers(held.ip(), held.port())
        };
        let mut narrower = self
            .reservations
            .iter()
            .filter(|sockets| is_narrower(sockets));
        if let Some(sockets) = narrower.find(|sockets| sockets[0].is_shared()) {
            let held = sockets[0].address();
            let message = format!(
                "`listen` cannot widen from {held} to {address} in a replacement: keep the \
                 address, or restart the server"
            );
            return Err(io::Error::new(io::ErrorKind::Unsupported, message));
        }
        let mut allow_overlap = |reusable| {
            let narrower = (self.reservations.iter_mut()).filter(|sockets| is_narrower(sockets));
            (narrower.flatten())
                .try_for_each(|socket| socket.set_open(false).and(socket.set_reusable(reusable)))
        };
        let is_assigned = network.service_addresses.contains(&address.ip());
        let sockets = allow_overlap(true)
            .and_then(|()| LocalListener::all(network.link.index, address, is_assigned));
        allow_overlap(false)?;
        let reserved = sockets.map(|sockets| {
            let reserved = sockets[0].address();
            self.reservations.retain(|sockets| !is_narrower(sockets));
            self.reservations.push(sockets);
            reserved
        });
        self.follow_listeners(address.port());
        reserved.map_err(|error| explain(&error, address))
    }

    /// Undoes one `reserve`, and gives the port back to the kernel if that was the last.
    pub fn free(&mut self, address: ListenAddr, steering: &Steering) -> io::Result<()> {
        if let Some(user) = self.users.iter().position(|user| *user == address) {
            self.users.swap_remove(user);
        }
        if !self.users.contains(&address) {
            self.on_one_address.retain(|steered| *steered != address);
            steering.unsteer(steered_ip(address), address.port())?;
        }
        self.drop_unused(|port| port == address.port());
        Ok(())
    }

    fn drop_unused(&mut self, may_be_unused: impl Fn(u16) -> bool) {
        self.version += 1;
        self.reservations.retain(|sockets| {
            let mut users = self.users.iter().chain(&self.inherited);
            !may_be_unused(sockets[0].address().port())
                || users.any(|user| sockets[0].address().covers(user.ip(), user.port()))
        });
    }

    /// The sockets for the next process. We leave them as they are until [`claim`](Self::claim).
    pub fn export(&mut self) -> Vec<Vec<ExportedListener>> {
        let export = |sockets: &mut Vec<LocalListener>| {
            sockets.iter_mut().map(LocalListener::export).collect()
        };
        self.reservations.iter_mut().map(export).collect()
    }

    /// Takes what an earlier process exported, and keeps it until [`free_inherited`](Self::free_inherited).
    pub fn inherit(&mut self, reservations: Vec<Vec<ExportedListener>>) {
        for sockets in reservations
            .into_iter()
            .filter(|sockets| !sockets.is_empty())
        {
            self.inherited.push(sockets[0].address);
            (self.reservations).push(sockets.into_iter().map(LocalListener::inherit).collect());
        }
    }

    /// No other process uses the sockets any more.
    pub fn claim(&mut self) -> io::Result<()> {
        self.reservations
            .iter_mut()
            .flatten()
            .try_for_each(LocalListener::claim)
    }

    /// Leaves the ports as a fresh start would have them. Call after [`claim`](Self::claim).
    pub fn free_inherited(&mut self, network: &Network) {
        self.inherited.clear();
        self.drop_unused(|_| true);
        let is_too_wide =
            |sockets: &mut Vec<LocalListener>| !self.users.contains(&sockets[0].address());
        for wide in self
            .reservations
            .extract_if(.., is_too_wide)
            .collect::<Vec<_>>()
        {
            self.narrow(wide, network);
        }
    }

    /// Has reservations for its users take the place of a wider one, unless that fails.
    fn narrow(&mut self, mut wide: Vec<LocalListener>, network: &Network) {
        let address = wide[0].address();
        let is_within = |other: ListenAddr| address.covers(other.ip(), other.port());
        let mut users = Vec::from_iter(self.users.iter().copied().filter(|user| is_within(*user)));
        users.sort_by_key(|user| !user.ip().is_unspecified());
        let mut sockets = wide.iter_mut();
        let opened =
            sockets.try_for_each(|socket| socket.set_open(false).and(socket.set_reusable(true)));
        let narrowed = opened.and_then(|()| {
            users.into_iter().try_for_each(|user| {
                let mut held = self.reservations.iter().map(|sockets| sockets[0].address());
                match held.any(|held| held.covers(user.ip(), user.port())) {
                    true => Ok(()),
                    false => self.widen(user, network).map(drop),
                }
            })
        });
        if let Err(error) = narrowed {
            tracing::warn!(%error, "{address} stays reserved until the server is restarted");
            self.reservations
                .retain(|sockets| !is_within(sockets[0].address()));
            // This only keeps other programs from sharing the port.
            wide.iter()
                .for_each(|socket| drop(socket.set_reusable(false)));
            self.reservations.push(wide);
            self.follow_listeners(address.port());
        }
    }

    pub fn release(&mut self) {
        self.reservations.clear();
    }

    /// Lets clients on this host in where there is a listener, and has the kernel refuse the others.
    pub fn follow_listeners(&mut self, port: u16) {
        self.version += 1;
        let on_port = Vec::from_iter(
            self.listeners
                .iter()
                .filter(|(address, _)| address.port() == port),
        );
        let reservations = self.reservations.iter_mut();
        for socket in reservations
            .filter(|sockets| sockets[0].address().port() == port)
            .flatten()
        {
            let mut listeners = on_port.iter();
            let is_wanted = listeners.any(|(address, _)| socket.serves(*address));
            if let Err(error) = socket.set_open(is_wanted) {
                tracing::warn!(%error, "this host's own clients cannot reach {}", socket.address());
            }
        }
    }

    /// Changes whenever [`local_listeners`](Self::local_listeners) may have.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The sockets at which clients on this host arrive.
    pub fn local_listeners(&self) -> Vec<Arc<Socket>> {
        let sockets = self.reservations.iter().flatten();
        sockets.filter_map(LocalListener::if_open).collect()
    }

    pub fn steer(
        &mut self,
        address: ListenAddr,
        network: &Network,
        steering: &Steering,
    ) -> io::Result<()> {
        let port = address.port();
        self.kernel_connections.keep_during(port, steering, || {
            if address.ip().is_unspecified() {
                return Ok(steering.steer(steered_ip(address), port, Role::Listener)?);
            }
            if !self.on_one_address.contains(&address) {
                self.on_one_address.push(address);
            }
            steer_if_local(address, network, steering)
        })
    }

    /// Brings the listeners on one address in line with the local addresses.
    pub fn follow_addresses(&self, network: &Network, steering: &Steering) -> io::Result<()> {
        let mut listeners = self.on_one_address.iter();
        listeners.try_for_each(|address| steer_if_local(*address, network, steering))
    }
}

/// To the program, no address is every address, `0.0.0.0` every IPv4 one, and `::` every IPv6 one.
fn steered_ip(address: ListenAddr) -> Option<IpAddr> {
    Some(address.ip())
        .filter(|ip| ip.is_ipv4() || !ip.is_unspecified() || address.is_without_ipv4())
}

fn steer_if_local(address: ListenAddr, network: &Network, steering: &Steering) -> io::Result<()> {
    let (ip, port) = (address.ip(), address.port());
    Ok(match network.is_local(ip) {
        true => steering.steer(Some(ip), port, Role::Listener),
        false => steering.unsteer(Some(ip), port),
    }?)
}

fn explain(error: &io::Error, address: ListenAddr) -> io::Error {
    let port = address.port();
    let message = match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "port {port} is already in use: stop the program that `ss -tanp sport = {port}` \
             shows, or choose another port"
        ),
        io::ErrorKind::PermissionDenied => format!(
            "port {port} needs CAP_NET_BIND_SERVICE: run as root, grant the capability, or \
             choose a port above 1023. With a `user` to become, reserve it first with `listen`"
        ),
        io::ErrorKind::AddrNotAvailable => format!(
            "{} is not an address of this host: choose one from `ip address show`, give only the \
             port, or let a standby wait for it with `sysctl net.{}.ip_nonlocal_bind=1`",
            address.ip(),
            if address.ip().is_ipv4() {
                "ipv4"
            } else {
                "ipv6"
            }
        ),
        _ if error.raw_os_error() == Some(libc::EMFILE) => format!(
            "cannot reserve {address}, since each port takes three file descriptors: raise `ulimit -Hn`"
        ),
        _ => format!("cannot reserve {address}: {error}"),
    };
    io::Error::new(error.kind(), message)
}
