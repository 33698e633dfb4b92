//! The ports that we listen on, and which workers listen on each.
//!
//! A port stays reserved and steered until the stack ends, since the connections that a listener
//! accepted outlive it.

use std::io;
use std::net::IpAddr;

use shunt_xdp::{Role, Steering};

use super::reservation::Reservation;
use crate::ListenAddr;
use crate::errors::from_xdp;
use crate::kernel::routes::Network;

/// An address, and a worker that listens on it.
pub(crate) type Listener = (ListenAddr, u8);

pub(crate) struct ListeningPorts {
    interface: String,
    reservations: Vec<Reservation>,
    /// The program has no rule for "every IPv4 address", so `0.0.0.0` takes one rule for each.
    ipv4_rules: Vec<(IpAddr, u16)>,
    pub(crate) listeners: Vec<Listener>,
}

impl ListeningPorts {
    pub(crate) fn new(interface: &str) -> Self {
        Self {
            interface: interface.to_owned(),
            reservations: Vec::new(),
            ipv4_rules: Vec::new(),
            listeners: Vec::new(),
        }
    }

    /// Returns the address with the port that the kernel chose, if it was asked to.
    pub(crate) fn reserve(
        &mut self,
        address: ListenAddr,
        network: &Network,
    ) -> io::Result<ListenAddr> {
        let (interface, ip, port) = (&self.interface, address.ip(), address.port());
        if !ip.is_unspecified() && !network.has_address(ip) {
            return Err(io::Error::new(
                io::ErrorKind::AddrNotAvailable,
                format!(
                    "{ip} is not an address of {interface}: choose one from `ip address show \
                     {interface}`, or give only the port"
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
        let reservation = share_narrower(true).and_then(|()| Reservation::new(interface, address));
        share_narrower(false)?;
        let reservation = reservation.map_err(|error| explain(&error, address))?;
        let reserved = reservation.address;
        self.reservations.retain(|held| !is_narrower(held));
        self.reservations.push(reservation);
        Ok(reserved)
    }

    pub(crate) fn release(&mut self) {
        self.reservations.clear();
    }

    pub(crate) fn steer(
        &mut self,
        address: ListenAddr,
        network: &Network,
        steering: &Steering,
    ) -> io::Result<()> {
        let ip = match address.ip() {
            IpAddr::V4(v4) if v4.is_unspecified() => {
                let held = |held: &Reservation| held.address == address;
                if self.reservations.iter().any(held) {
                    return self.follow_addresses(network, steering);
                }
                None
            }
            ip => Some(ip).filter(|ip| !ip.is_unspecified()),
        };
        steering
            .steer(ip, address.port(), Role::Listener)
            .map_err(from_xdp)
    }

    /// Brings the rules of `0.0.0.0` listeners in line with the interface's addresses.
    pub(crate) fn follow_addresses(
        &mut self,
        network: &Network,
        steering: &Steering,
    ) -> io::Result<()> {
        for (ip, port) in self
            .ipv4_rules
            .extract_if(.., |(ip, _)| !network.has_address(*ip))
        {
            steering.unsteer(Some(ip), port).map_err(from_xdp)?;
        }
        let wildcards = self.reservations.iter().map(|held| held.address);
        for wildcard in wildcards.filter(|held| held.ip() == IpAddr::from([0; 4])) {
            for address in network
                .addresses
                .iter()
                .filter(|address| address.ip.is_ipv4())
            {
                let rule = (address.ip, wildcard.port());
                if !self.ipv4_rules.contains(&rule) {
                    steering
                        .steer(Some(rule.0), rule.1, Role::Listener)
                        .map_err(from_xdp)?;
                    self.ipv4_rules.push(rule);
                }
            }
        }
        Ok(())
    }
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
        _ => format!("cannot reserve {address}: {error}"),
    };
    io::Error::new(error.kind(), message)
}
