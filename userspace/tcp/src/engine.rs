//! One worker's TCP: its connections, and the calls that drive them.

mod dispatch;
mod listeners;

mod passive;
mod replies;
mod service;
mod stateless;
mod time_wait;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use shunt_wire::{FlowKey, Seq};

pub(crate) use self::listeners::Listeners;

use self::passive::HalfOpen;
pub(crate) use self::replies::{Replies, Reply};
use self::service::Ready;
use self::stateless::SpentCookies;
use self::time_wait::TimeWait;
use crate::context::Context;
use crate::cookie::{self, CookieKeys};
use crate::negotiation::Terms;
use crate::store::{Entry, FlowTable, Slab, Wheel};
use crate::tcb::Tcb;
use crate::{
    Config, Conn, ConnId, Counter, Counters, Directory, Instant, LinkProperties, ListenOptions,
    ListenerId, Secrets, SocketOptions, State, Status, Usage,
};

/// The least MTU that holds our largest header and some data.
const MIN_MTU: u16 = 160;

#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the address and port are in use")]
    AddressInUse,
    #[error("a connection needs unicast addresses of one family, and ports other than zero")]
    InvalidAddress,
    #[error("the limit on connections is reached")]
    TooManyConnections,
    #[error("the quiet time after start has not passed")]
    QuietTime,
}

/// Entries of one kind, each with a timer.
struct Timed<T> {
    slab: Slab<T>,
    timers: Wheel,
}

impl<T> Timed<T> {
    fn new(limit: u32, now: Instant) -> Self {
        let slab = Slab::new(limit);
        Self {
            timers: Wheel::new(slab.limit(), now),
            slab,
        }
    }

    fn free(&mut self, index: u32) {
        self.timers.cancel(index);
        self.slab.free(index);
    }
}

impl Timed<Tcb> {
    /// Starts to load one line each of these connections' TCBs, timers and flights.
    #[inline(always)]
    fn touch_pages(&self, indices: &[u32]) {
        for &index in indices {
            shunt_memory::prefetch(&self.slab[index].sender.flight);
        }
        for &index in indices {
            self.timers.prefetch(index);
        }
        for &index in indices {
            if let Some(flight) = &self.slab[index].sender.flight {
                shunt_memory::prefetch_part(&flight.queue, 0..1);
            }
        }
    }
}

pub struct Engine {
    cx: Context,
    table: FlowTable,
    connections: Timed<Tcb>,
    half_open: Timed<HalfOpen>,
    time_wait: Timed<TimeWait>,

    ready: Ready,
    directory: Option<Box<dyn Directory>>,
    secrets: Secrets,
    cookie_keys: CookieKeys,
    timestamp_key: [u64; 2],
    /// When this engine last sent or accepted a cookie.
    last_cookie: Option<Instant>,
    spent_cookies: SpentCookies,
    /// Unix time less engine time, in wrapping microseconds.
    wall_clock_offset: u64,
    /// Passive opens that were let in by a Fast Open cookie and are still in SYN-RECEIVED.
    pending_fast_opens: Vec<ConnId>,
    quiet_until: Instant,
    pinned_isn: Option<Seq>,
}

impl Engine {
    pub fn new(config: Config, secrets: Secrets, now: Instant) -> Self {
        Self {
            table: FlowTable::new(&secrets.table),
            connections: Timed::new(config.max_connections, now),
            half_open: Timed::new(config.max_half_open, now),
            time_wait: Timed::new(config.max_time_wait, now),
            ready: Ready::default(),
            directory: None,
            timestamp_key: cookie::timestamp_key(&secrets.cookie),
            cookie_keys: CookieKeys::new(&secrets.cookie, 0),
            last_cookie: None,
            spent_cookies: SpentCookies::new(),
            secrets,
            wall_clock_offset: 0,
            pending_fast_opens: Vec::new(),
            quiet_until: now + config.quiet_time,
            pinned_isn: None,
            cx: Context::new(config, now),
        }
    }

    /// For an engine that shares an interface with others. Call before any flow exists.
    pub fn set_directory(&mut self, directory: Box<dyn Directory>) {
        self.directory = Some(directory);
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
            self.connections
                .slab
                .slots_mut()
                .iter_mut()
                .for_each(|tcb| tcb.use_link_mtu(&self.cx));
        }
    }

    /// Cookie epochs follow the wall clock, so that hosts with one key agree on them.
    pub fn set_wall_clock(&mut self, unix: Duration, now: Instant) {
        self.wall_clock_offset = (unix.as_micros() as u64).wrapping_sub(now.as_micros());
    }

    /// Makes every ISN but a cookie this value, for tests that need known numbers.
    pub fn pin_isn(&mut self, isn: Option<Seq>) {
        self.pinned_isn = isn;
    }

    /// A passive OPEN, on one address or on all.
    pub fn listen(
        &mut self,
        ip: Option<IpAddr>,
        port: u16,
        options: ListenOptions,
    ) -> Result<ListenerId, OpenError> {
        self.cx.listeners.add(ip.map(Into::into), port, options)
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
        if now < self.quiet_until {
            return Err(OpenError::QuietTime);
        }
        if self.connections.slab.is_full() {
            return Err(OpenError::TooManyConnections);
        }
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
        let terms = Terms::proposed(&flow, options, &self.cx.config);
        let options = self.cx.share(options);
        let index = self.add_connection(flow, iss, terms, options);
        self.table.insert(hash, Entry::Connection(index));
        self.cx.counters.count(Counter::ActiveOpens);
        let offset = self.timestamp_offset(&flow);
        let tcb = &mut self.connections.slab[index];
        tcb.open(offset, &mut self.cx);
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

    pub fn status(&self, id: ConnId) -> Option<Status> {
        self.tcb(id).map(Tcb::status)
    }

    /// Whether a connection is released, and its peer has acknowledged everything up to our FIN.
    pub fn is_delivered(&self, id: ConnId) -> bool {
        self.tcb(id)
            .is_some_and(|tcb| tcb.user.released && tcb.state == State::FinWait2)
    }

    /// The state of any flow, also one that has no TCB.
    pub fn state(&self, flow: &FlowKey) -> State {
        match self.find(self.table.hash(flow), flow) {
            Some(Entry::Connection(index)) => self.connections.slab[index].state,
            Some(Entry::HalfOpen(_)) => State::SynReceived,
            Some(Entry::TimeWait(_)) => State::TimeWait,
            None if self.cx.listeners.matching(flow).is_some() => State::Listen,
            None => State::Closed,
        }
    }

    /// The connections whose index is `from_index` or more, in order of index.
    pub fn ids(&self, from_index: usize) -> impl Iterator<Item = ConnId> + '_ {
        let slots = self
            .connections
            .slab
            .slots()
            .get(from_index..)
            .unwrap_or_default();
        slots
            .iter()
            .filter(|tcb| !tcb.bookkeeping.vacant)
            .map(|tcb| tcb.id)
    }

    /// When [`Self::poll`] must next be called. Not in the future while work is waiting.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        if !self.ready.is_empty() || !self.cx.replies.is_empty() {
            return Some(self.cx.now);
        }
        Some(self.first_timer()).filter(|due| *due != Instant::NEVER)
    }

    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    pub fn usage(&self) -> Usage {
        Usage {
            connections: self.connections.slab.len(),
            half_open: self.half_open.slab.len(),
            time_wait: self.time_wait.slab.len(),
            buffer_bytes: self.cx.buffers.in_use(),
            timers: self.connections.timers.len()
                + self.half_open.timers.len()
                + self.time_wait.timers.len(),
        }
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
        self.table.find(hash, |entry| match entry {
            Entry::Connection(index) => self.connections.slab[index].flow == *flow,
            Entry::HalfOpen(index) => self.half_open.slab[index].handshake.flow == *flow,
            Entry::TimeWait(index) => self.time_wait.slab[index].flow == *flow,
        })
    }

    fn initial_sequence(&self, flow: &FlowKey) -> Seq {
        self.pinned_isn
            .unwrap_or_else(|| self.secrets.initial_sequence(flow, self.cx.now))
    }

    /// From the engine's clock to this flow's timestamps.
    fn timestamp_offset(&self, flow: &FlowKey) -> u32 {
        let to_unix = self.wall_clock_offset.cast_signed().div_euclid(1000) as u32;
        to_unix.wrapping_add(cookie::timestamp_offset(self.timestamp_key, flow))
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
        terms: Terms,
        options: Arc<SocketOptions>,
    ) -> u32 {
        let index = self.connections.slab.insert(|index, last| {
            let generation = last.map_or(0, |last| last.id.generation.wrapping_add(1));
            Tcb::new(
                ConnId { index, generation },
                flow,
                iss,
                terms,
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
