//! A handler's two sets of connections: those of the worker's engine, and those relayed from the
//! kernel's sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use shunt_host::zone;
use shunt_tcp::{Conn, ConnId};

use super::connection::{ConnectionId, Turn};
use super::states::States;
use crate::ListenAddr;
use crate::relay::Relay;

/// On loopback only a listener whose backlog is full fails to answer at once.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Side<S> {
    pub(super) states: States<S>,
    pub(super) turn: Turn,
}

pub(super) struct Sides<S> {
    /// The side that callbacks are about. The two change places while the relay runs, so that the
    /// packet path need not choose between them.
    pub(super) active: Side<S>,
    other: Side<S>,
    /// Made when it is first needed.
    pub(super) relay: Option<Box<Relay>>,
    /// Only under [`Loopback`](crate::Loopback).
    pub(super) listeners: Vec<TcpListener>,
}

impl<S: Default> Sides<S> {
    pub(super) fn new(now: Instant) -> Self {
        let side = |addresses| Side {
            states: States::default(),
            turn: Turn {
                now,
                zone: 0,
                addresses,
            },
        };
        Self {
            active: side(None),
            other: side(Some(Vec::new())),
            relay: None,
            listeners: Vec::new(),
        }
    }

    pub(super) fn swap(&mut self) {
        self.other.turn.now = self.active.turn.now;
        std::mem::swap(&mut self.active, &mut self.other);
    }

    pub(super) fn is_relay_drained(&self) -> bool {
        self.relay.as_ref().is_none_or(|relay| relay.is_drained())
    }

    pub(super) fn relayed_connection(&mut self, id: ConnId) -> Option<(Conn<'_>, &mut Side<S>)> {
        self.other.turn.now = self.active.turn.now;
        let conn = self.relay.as_mut()?.connection(id, self.other.turn.now)?;
        Some((conn, &mut self.other))
    }

    /// Makes a kernel socket one of the handler's connections.
    pub(super) fn adopt(&mut self, socket: TcpStream, state: S) -> io::Result<ConnectionId> {
        let addresses = [socket.local_addr()?, socket.peer_addr()?];
        self.open(Some(socket), addresses, state)
    }

    fn open(
        &mut self,
        socket: Option<TcpStream>,
        addresses: [SocketAddr; 2],
        state: S,
    ) -> io::Result<ConnectionId> {
        let relay = self.relay.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let id = relay.open(socket, self.active.turn.now)?;
        let addresses = addresses.map(zone::canonical);
        let known = self.other.turn.addresses.get_or_insert_default();
        known.resize(known.len().max(id.index() + 1), addresses);
        known[id.index()] = addresses;
        *self.other.states.of(id) = state;
        Ok(ConnectionId { relayed: true, id })
    }

    pub(super) fn connect_on_loopback(
        &mut self,
        to: SocketAddr,
        state: S,
    ) -> io::Result<ConnectionId> {
        if !to.ip().to_canonical().is_loopback() {
            let message = format!("{to} is not on loopback: start a stack to reach other hosts");
            return Err(io::Error::new(io::ErrorKind::NetworkUnreachable, message));
        }
        match TcpStream::connect_timeout(&to, CONNECT_TIMEOUT) {
            Ok(socket) => self.adopt(socket, state),
            // As on a stack, the handler hears of this in `closed`.
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                self.open(None, [SocketAddr::new(to.ip(), 0), to], state)
            }
            Err(error) => Err(error),
        }
    }

    /// A wildcard stands for 127.0.0.1.
    pub(super) fn listen_on_loopback(&mut self, address: ListenAddr) -> io::Result<ListenAddr> {
        let ip = match address.ip() {
            ip if ip.is_unspecified() => IpAddr::from(Ipv4Addr::LOCALHOST),
            ip if ip.is_loopback() => ip,
            ip => {
                let message = format!("{ip} is not on loopback: use 127.0.0.1 or ::1");
                return Err(io::Error::new(io::ErrorKind::AddrNotAvailable, message));
            }
        };
        let listener = TcpListener::bind((ip, address.port()))?;
        listener.set_nonblocking(true)?;
        let relay = self.relay.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        relay.poller().watch(&listener, u64::MAX)?;
        let address = listener.local_addr()?.into();
        self.listeners.push(listener);
        Ok(address)
    }
}
