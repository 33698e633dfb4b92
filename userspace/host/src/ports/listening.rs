//! The ports that we listen on, and which workers listen on each.
//!
//! A port stays reserved and steered until the stack ends, since the connections that a listener
//! accepted outlive it.

use std::io;

use shunt_xdp::{Role, Steering};

use super::reservation::Reservation;
use crate::ListenAddr;
use crate::network::Network;

/// An address, and a worker that listens on it.
pub type Listener = (ListenAddr, u8);

pub struct ListeningPorts {
    interface: String,
    reservations: Vec<Reservation>,
    /// Listeners on one address, which are steered only while that is local.
    on_one_address: Vec<ListenAddr>,
    pub listeners: Vec<Listener>,
}

impl ListeningPorts {
    pub fn new(interface: &str) -> Self {
        Self {
            interface: interface.to_owned(),
            reservations: Vec::new(),
            on_one_address: Vec::new(),
            listeners: Vec::new(),
        }
    }

    /// Returns the address with the port that the kernel chose, if it was asked to.
    pub fn reserve(&mut self, address: ListenAddr, network: &Network) -> io::Result<ListenAddr> {
        let (interface, ip, port) = (&self.interface, address.ip(), address.port());
        if ip.is_loopback() {
            return Err(io::Error::new(
                io::ErrorKind::AddrNotAvailable,
                format!(
                    "no client of {interface} can reach {ip}: choose another address, or give only the port"
                ),
            ));
        }
        if self
            .reservations
            .iter()
            .any(|held| held.address.covers(ip, port))
        {
            return Ok(address);
        }
        // This one takes the place of our own narrower reservations. Closing them first would not
        // free the port while a child process, between fork and exec, has copies of their sockets.
        let is_narrower =
            |held: &Reservation| address.covers(held.address.ip(), held.address.port());
        let share_narrower = |shared| {
            let mut narrower = self.reservations.iter().filter(|held| is_narrower(held));
            narrower.try_for_each(|held| held.set_shared(shared))
        };
        let is_assigned = network.service_addresses.contains(&ip);
        let reservation =
            share_narrower(true).and_then(|()| Reservation::new(interface, address, is_assigned));
        share_narrower(false)?;
        let reservation = reservation.map_err(|error| explain(&error, address))?;
        let reserved = reservation.address;
        self.reservations.retain(|held| !is_narrower(held));
        self.reservations.push(reservation);
        Ok(reserved)
    }

    pub fn release(&mut self) {
        self.reservations.clear();
    }

    pub fn steer(
        &mut self,
        address: ListenAddr,
        network: &Network,
        steering: &Steering,
    ) -> io::Result<()> {
        let ip = address.ip();
        if ip.is_unspecified() {
            let only = Some(ip).filter(|ip| ip.is_ipv4());
            return Ok(steering.steer(only, address.port(), Role::Listener)?);
        }
        if !self.on_one_address.contains(&address) {
            self.on_one_address.push(address);
        }
        steer_if_local(address, network, steering)
    }

    /// Brings the listeners on one address in line with the local addresses.
    pub fn follow_addresses(&self, network: &Network, steering: &Steering) -> io::Result<()> {
        let mut listeners = self.on_one_address.iter();
        listeners.try_for_each(|address| steer_if_local(*address, network, steering))
    }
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
             choose a port above 1023"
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
        _ => format!("cannot reserve {address}: {error}"),
    };
    io::Error::new(error.kind(), message)
}
