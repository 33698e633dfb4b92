//! One worker's TCP: its connections, and the calls that drive them.

pub(crate) mod classification;
mod cookie_state;
mod dispatch;
mod entries;
mod eviction;
mod inspect;
mod outgoing;
mod passive;
mod service;
mod stateless;
mod time_wait;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use shunt_wire::{FlowKey, Hop, Seq};

use self::cookie_state::CookieState;
use self::entries::{HalfOpen, ReadyQueue, TimeWait, TimedSlab};
use self::eviction::Eviction;
use crate::context::Context;
use crate::cookie;
use crate::negotiation::Negotiated;
use crate::store::{Entry, FlowTable};
use crate::tcb::Tcb;
use crate::{
    ClientTable, Config, Conn, ConnId, CookieSenders, Counter, Directory, Instant, LinkProperties,
    ListenOptions, ListenerId, OpenError, Secrets, SocketOptions,
};

/// The least MTU that holds our largest header and some data.
const MIN_MTU: u16 = 160;

pub struct Engine {
    cx: Context,
    table: FlowTable,
    connections: TimedSlab<Tcb>,
    half_open: TimedSlab<HalfOpen>,
    time_wait: TimedSlab<TimeWait>,

    /// How many of the connections are active opens, which have a limit of their own.
    outgoing: usize,
    ready: ReadyQueue,
    eviction: Eviction,
    directory: Option<Box<dyn Directory>>,
    secrets: Secrets,
    cookies: CookieState,
    /// The keys of timestamp offsets, for passive opens and for active ones.
    timestamp_key: [u64; 2],
    connect_timestamp_key: [u64; 2],
    /// Unix time less engine time, in wrapping microseconds.
    wall_clock_offset: u64,
    quiet_until: Instant,
    /// The tag of active opens.
    vlan: u16,
    pinned_isn: Option<Seq>,
}

impl Engine {
    pub fn new(config: Config, secrets: Secrets, now: Instant) -> Self {
        Self {
            table: FlowTable::new(&secrets.table),
            connections: TimedSlab::new(config.max_connections.saturating_mul(2), now),
            outgoing: 0,
            half_open: TimedSlab::new(config.max_half_open, now),
            time_wait: TimedSlab::new(config.max_time_wait, now),
            ready: ReadyQueue::default(),
            eviction: Eviction::default(),
            directory: None,
            timestamp_key: cookie::timestamp_key(&secrets.cookie),
            connect_timestamp_key: cookie::timestamp_key(&secrets.cookie),
            cookies: CookieState::new(&secrets.cookie),
            secrets,
            wall_clock_offset: 0,
            quiet_until: now + config.quiet_time,
            vlan: Hop::UNTAGGED,
            pinned_isn: None,
            cx: Context::new(config, now),
        }
    }

    /// For an engine that shares an interface with others. Call before any flow exists.
    pub fn set_directory(&mut self, directory: Box<dyn Directory>) {
        self.directory = Some(directory);
    }

    /// Turns on the limits for each client. Call before any flow exists.
    pub fn set_client_table(&mut self, table: Arc<ClientTable>) {
        self.cx.clients.table = Some(table);
    }

    /// Has cookies refused while none that this engine or `senders` sent can be good. Without
    /// this call any host may have the key, and they are always checked.
    pub fn set_cookie_senders(&mut self, senders: Box<dyn CookieSenders>) {
        self.cookies.set_senders(senders);
    }

    /// Keys the timestamps of active opens. With a secret that outlasts this engine they go on
    /// rising in the next, whose SYNs then get past a server's TIME-WAIT (RFC 6191).
    pub fn set_connect_timestamp_key(&mut self, secret: &[u8; 16]) {
        self.connect_timestamp_key = cookie::timestamp_key(secret);
    }

    pub fn set_link(&mut self, link: LinkProperties) {
        let old = std::mem::replace(
            &mut self.cx.link,
            LinkProperties {
                mtu: link.mtu.max(MIN_MTU),
                ..link
            },
        );
        if old.mtu != self.cx.link.mtu {
            let slots = self.connections.slab.slots_mut().iter_mut();
            for tcb in slots.filter(|tcb| !tcb.bookkeeping.vacant) {
                tcb.use_link_mtu(&self.cx);
                // A smaller segment may fit where the windows had no room for a full one.
                if tcb.sender.flight.is_some() {
                    self.ready.add(tcb);
                }
            }
        }
    }

    /// Tags the frames of later active opens. A passive one keeps the tag of the peer's SYN.
    pub fn set_vlan(&mut self, id: Option<u16>) {
        self.vlan = id.unwrap_or(Hop::UNTAGGED);
    }

    /// Cookie epochs follow the wall clock, so that hosts with one key agree on them.
    pub fn set_wall_clock(&mut self, unix: Duration, now: Instant) {
        self.wall_clock_offset = (unix.as_micros() as u64).wrapping_sub(now.as_micros());
    }

    /// Makes every ISN but a cookie this value, for tests that need known numbers.
    pub fn pin_isn(&mut self, isn: Option<Seq>) {
        self.pinned_isn = isn;
    }

    /// A passive OPEN, on one address or on all. `0.0.0.0` stands for all of IPv4.
    pub fn listen(
        &mut self,
        ip: Option<IpAddr>,
        port: u16,
        options: ListenOptions,
    ) -> Result<ListenerId, OpenError> {
        self.cx.listeners.add(ip, false, port, options)
    }

    /// As [`Self::listen`], on all of IPv6 and none of IPv4.
    pub fn listen_on_ipv6(
        &mut self,
        port: u16,
        options: ListenOptions,
    ) -> Result<ListenerId, OpenError> {
        self.cx.listeners.add(None, true, port, options)
    }

    /// Connections that the listener made go on; handshakes in progress are reset.
    pub fn unlisten(&mut self, listener: ListenerId) {
        self.cx.listeners.remove(listener);
    }

    /// An active OPEN. Data sent before the next poll can ride on a Fast Open SYN.
    pub fn connect(
        &mut self,
        flow: FlowKey,
        options: &SocketOptions,
        now: Instant,
    ) -> Result<ConnId, OpenError> {
        self.cx.advance(now);
        if !is_addressable(&flow) {
            return Err(OpenError::InvalidAddress);
        }
        self.may_connect(now)?;
        let hash = self.table.hash(&flow);
        let iss = match self.find(hash, &flow) {
            None => None,
            Some(Entry::TimeWait(index)) => Some(
                self.reopen_time_wait(index)
                    .ok_or(OpenError::AddressInUse)?,
            ),
            Some(_) => return Err(OpenError::AddressInUse),
        };
        if !self.claim(&flow) {
            return Err(OpenError::AddressInUse);
        }
        let iss = iss.unwrap_or_else(|| self.initial_sequence(&flow));
        let negotiated = Negotiated::proposed(&flow, options, &self.cx.config);
        let options = self.cx.share(options);
        let index = self.add_connection(flow, iss, negotiated, options);
        self.table.insert(hash, Entry::Connection(index));
        self.outgoing += 1;
        self.cx.counters.count(Counter::ActiveOpens);
        let offset = self.timestamp_offset(self.connect_timestamp_key, &flow);
        let tcb = &mut self.connections.slab[index];
        tcb.open(offset, self.vlan, &mut self.cx);
        Ok(tcb.id)
    }

    /// Lends a connection for user calls. `None` once it is both closed and released.
    #[inline]
    pub fn connection(&mut self, id: ConnId, now: Instant) -> Option<Conn<'_>> {
        self.tcb(id)?;
        self.cx.advance(now);
        self.make_ready(id.index);
        Some(Conn::new(
            &mut self.connections.slab[id.index],
            &mut self.cx,
        ))
    }

    /// When [`Self::poll`] must next be called. Not in the future while work is waiting.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        if !self.ready.is_empty() {
            return Some(self.cx.now);
        }
        let mut first = (self.first_timer()).min(self.cx.replies.deadline(self.cx.now));
        if !self.cx.buffers.is_under_half_budget() {
            first = first.min(self.eviction.due.max(self.cx.now));
        }
        Some(first).filter(|due| *due != Instant::NEVER)
    }

    #[inline]
    fn first_timer(&self) -> Instant {
        self.connections
            .timers
            .due()
            .min(self.half_open.timers.due())
            .min(self.time_wait.timers.due())
    }

    #[inline]
    fn tcb(&self, id: ConnId) -> Option<&Tcb> {
        self.connections
            .slab
            .slots()
            .get(id.index())
            .filter(|tcb| tcb.id == id && !tcb.bookkeeping.vacant)
    }

    #[inline(always)]
    fn find(&self, hash: u32, flow: &FlowKey) -> Option<Entry> {
        self.table.find(
            hash,
            #[inline(always)]
            |entry| match entry {
                Entry::Connection(index) => self.connections.slab[index].flow == *flow,
                Entry::HalfOpen(index) => self.half_open.slab[index].handshake.flow == *flow,
                Entry::TimeWait(index) => self.time_wait.slab[index].flow == *flow,
            },
        )
    }

    fn initial_sequence(&self, flow: &FlowKey) -> Seq {
        self.pinned_isn
            .unwrap_or_else(|| self.secrets.initial_sequence(flow, self.cx.now))
    }

    /// From the engine's clock to this flow's timestamps.
    fn timestamp_offset(&self, key: [u64; 2], flow: &FlowKey) -> u32 {
        let to_unix = self.wall_clock_offset.cast_signed().div_euclid(1000) as u32;
        to_unix.wrapping_add(cookie::timestamp_offset(key, flow))
    }

    fn claim(&mut self, flow: &FlowKey) -> bool {
        self.directory
            .as_mut()
            .is_none_or(|directory| directory.claim(flow))
    }

    /// Takes a flow out of the table and the directory.
    fn forget(&mut self, flow: &FlowKey, entry: Entry) {
        self.table.remove(self.table.hash(flow), entry);
        if let Some(directory) = &mut self.directory {
            directory.release(flow);
        }
    }

    /// The caller has checked that there is room, and enters the TCB in the table.
    #[inline]
    fn add_connection(
        &mut self,
        flow: FlowKey,
        iss: Seq,
        negotiated: Negotiated,
        options: Arc<SocketOptions>,
    ) -> u32 {
        let index = self.connections.slab.insert(|index, last| {
            let generation = last.map_or(0, |last| last.id.generation.wrapping_add(1));
            Tcb::new(
                ConnId { index, generation },
                flow,
                iss,
                negotiated,
                options,
                &self.cx,
            )
        });
        self.make_ready(index);
        index
    }

    #[inline]
    fn make_ready(&mut self, index: u32) {
        self.ready.add(&mut self.connections.slab[index]);
    }
}

/// RFC 9293 MUST-46, MUST-57 and MUST-63.
fn is_addressable(flow: &FlowKey) -> bool {
    let has_ports = flow.local_port != 0 && flow.remote_port != 0;
    has_ports
        && flow.local.is_unicast()
        && flow.remote.is_unicast()
        && flow.local.is_v4() == flow.remote.is_v4()
}
