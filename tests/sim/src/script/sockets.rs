//! The engine behind a table of descriptors, as a script's calls see it.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use shunt_tcp::{
    Application, CloseReason, Conn, ConnId, Engine, Instant, Keepalive, LinkProperties, ListenerId,
    Secrets, SocketOptions, Status,
};

use shunt_wire::FlowKey;

use super::peer::ScriptedPeer;
use super::setup::Setup;
use crate::frames::{self, ENGINE_MAC};

pub(super) const LISTEN_PORT: u16 = 8080;
const FIRST_EPHEMERAL_PORT: u16 = 40_000;

/// The name of an `errno` value.
pub(super) type Errno = &'static str;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Unused,
    Listener(ListenerId),
    /// `connect` has not yet told the caller how it went.
    Connecting(ConnId),
    Connection(ConnId),
}

#[derive(Clone)]
pub(super) struct Socket {
    pub role: Role,
    pub options: SocketOptions,
    /// Kept while keepalive is off, too.
    pub keepalive: Keepalive,
    pub backlog: u32,
    pub nonblocking: bool,
    /// `SO_LINGER` with a time of zero.
    pub resets_on_close: bool,
    pub read_shut: bool,
    pub write_shut: bool,
    pub error_reported: bool,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

impl Socket {
    /// With Linux's defaults: Nagle's algorithm, and room for any write that a script makes.
    pub(super) fn new() -> Self {
        Self {
            role: Role::Unused,
            options: SocketOptions {
                nodelay: false,
                send_buffer: Some(4 << 20),
                ..SocketOptions::default()
            },
            keepalive: Keepalive::default(),
            backlog: 0,
            nonblocking: false,
            resets_on_close: false,
            read_shut: false,
            write_shut: false,
            error_reported: false,
            bytes_read: 0,
            bytes_written: 0,
        }
    }

    pub(super) fn connection(&self) -> Option<ConnId> {
        match self.role {
            Role::Connecting(id) | Role::Connection(id) => Some(id),
            Role::Unused | Role::Listener(_) => None,
        }
    }
}

/// What the engine has reported. It consumes nothing, so that `read` finds it all.
#[derive(Default)]
pub(super) struct Events {
    pub unaccepted: HashMap<ListenerId, VecDeque<ConnId>>,
    /// The newest connection of each flow.
    pub by_flow: HashMap<FlowKey, ConnId>,
    pub established: BTreeSet<ConnId>,
    pub ended: BTreeSet<ConnId>,
    pub closed: BTreeMap<ConnId, CloseReason>,
}

impl Application for Events {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        self.established.insert(conn.id());
        self.by_flow.insert(*conn.flow(), conn.id());
        if let Some(listener) = conn.listener() {
            self.unaccepted
                .entry(listener)
                .or_default()
                .push_back(conn.id());
        }
    }

    fn data(&mut self, _: &mut Conn<'_>, _: &[u8]) -> usize {
        0
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.ended.insert(conn.id());
    }

    fn writable(&mut self, _: &mut Conn<'_>) {}

    fn timer(&mut self, _: &mut Conn<'_>) {}

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        self.closed.insert(conn.id(), reason);
    }
}

pub(super) struct SocketLayer {
    pub engine: Engine,
    pub events: Events,
    pub now: Instant,
    /// By the descriptors that the script gives them.
    pub sockets: BTreeMap<i64, Socket>,
    /// Packet lines belong to the socket that last listened or connected.
    pub peer: ScriptedPeer,
    last_port: u16,
}

impl SocketLayer {
    pub(super) fn new(setup: &Setup) -> Self {
        let mut engine = Engine::new(setup.config.clone(), Secrets::from_seed(1), Instant::ZERO);
        engine.set_link(LinkProperties {
            mac: ENGINE_MAC,
            mtu: setup.mtu,
            ..LinkProperties::default()
        });
        Self {
            engine,
            events: Events::default(),
            now: Instant::ZERO,
            sockets: BTreeMap::new(),
            peer: ScriptedPeer::new(frames::flow(setup.ipv6, LISTEN_PORT, FIRST_EPHEMERAL_PORT)),
            last_port: FIRST_EPHEMERAL_PORT,
        }
    }

    pub(super) fn receive(&mut self, frame: &[u8]) {
        self.engine
            .receive([frame], self.now, &mut self.events, |_, _| {});
    }

    /// Starts a new flow for the packet lines that follow.
    pub(super) fn change_peer(&mut self, active: bool) {
        self.last_port = self
            .last_port
            .checked_add(1)
            .unwrap_or(FIRST_EPHEMERAL_PORT);
        let ipv6 = !self.peer.flow.is_v4();
        self.peer = ScriptedPeer::new(match active {
            true => frames::flow(ipv6, self.last_port, LISTEN_PORT),
            false => frames::flow(ipv6, LISTEN_PORT, self.last_port),
        });
    }

    pub(super) fn conn(&mut self, socket: &Socket) -> Option<Conn<'_>> {
        self.engine.connection(socket.connection()?, self.now)
    }

    /// Of the connection that packet lines belong to.
    pub(super) fn status(&self) -> Option<Status> {
        self.engine
            .status(*self.events.by_flow.get(&self.peer.flow)?)
    }

    /// The error that the socket has yet to report.
    pub(super) fn pending_error(&self, socket: &Socket) -> Option<Errno> {
        let id = socket.connection().filter(|_| !socket.error_reported)?;
        Some(match self.events.closed.get(&id)? {
            CloseReason::Finished => return None,
            CloseReason::Reset if self.events.ended.contains(&id) => "EPIPE",
            CloseReason::Reset => "ECONNRESET",
            CloseReason::Refused => "ECONNREFUSED",
            CloseReason::TimedOut => "ETIMEDOUT",
            CloseReason::Unreachable => "EHOSTUNREACH",
            CloseReason::NoRoute => "ENETUNREACH",
            CloseReason::NoSource => "EADDRNOTAVAIL",
            CloseReason::Aborted => "ECONNABORTED",
            CloseReason::Evicted => "ENOBUFS",
        })
    }

    /// An error is reported once.
    pub(super) fn take_error(&self, socket: &mut Socket) -> Option<Errno> {
        self.pending_error(socket)
            .inspect(|_| socket.error_reported = true)
    }
}
