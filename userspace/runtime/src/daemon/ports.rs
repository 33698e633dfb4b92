//! A worker's ports, and which process gets each new connection.
//!
//! Processes that share a port get its connections in turn. A connection is only offered, so one
//! that a busy or stopped process leaves unclaimed goes to another.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use shunt_ipc::channel::Interest;
use shunt_tcp::{ConnId, ListenerId};

use crate::ListenAddr;
use crate::channels::{Channels, Place};
use crate::worker::{ClosedPorts, Datapath};

const OFFER_TIMEOUT: Duration = Duration::from_millis(20);
const CLOSED_PORT_INTERVAL: Duration = Duration::from_millis(50);

/// A listener of one process: its channel, and its own number for the listener.
pub(super) type MemberId = (u32, u32);

struct Member {
    id: MemberId,
    /// `None` until the process is ready for offers.
    interest: Option<Interest>,
}

struct Port {
    address: ListenAddr,
    listener: ListenerId,
    members: Vec<Member>,
    /// Where the search for the next member begins.
    turn: usize,
    waiting: VecDeque<ConnId>,
}

struct OpenOffer {
    expires: Instant,
    port: ListenerId,
    member: MemberId,
    place: Place,
    serial: u32,
}

#[derive(Default)]
pub(super) struct Ports {
    open: Vec<Port>,
    closed: ClosedPorts,
    next_closed_check: Option<Instant>,
    /// In the order of their expiry. Most have been claimed by then.
    offers: VecDeque<OpenOffer>,
    has_waiting: bool,
    pub(super) offers_withdrawn: u64,
}

impl Port {
    /// The next process that wants a connection, or the newest if none does.
    fn choose(&mut self, channels: &mut Channels) -> Option<MemberId> {
        let count = self.members.len();
        let mut in_turn = (0..count).map(|step| (self.turn + step) % count);
        let keen = in_turn.find(|index| {
            let member = &self.members[*index];
            member.wants_any() && channels.takes_offers(member.id.0)
        });
        let index = keen.or_else(|| {
            let is_ready = |it: &Member| it.interest.is_some() && channels.takes_offers(it.id.0);
            self.members.iter().rposition(is_ready)
        })?;
        self.turn = index + 1;
        let member = &mut self.members[index];
        if member.interest == Some(Interest::One) {
            member.interest = Some(Interest::None);
        }
        Some(member.id)
    }
}

impl Member {
    fn wants_any(&self) -> bool {
        matches!(self.interest, Some(Interest::One | Interest::All))
    }
}

impl Ports {
    pub(super) fn open(
        &mut self,
        datapath: &mut Datapath,
        address: ListenAddr,
        backlog: u32,
    ) -> io::Result<()> {
        let mut options = datapath.listen_options();
        options.backlog = options.backlog.min(backlog);
        // Nagle's algorithm starts on, as it does for a kernel socket.
        options.socket.nodelay = false;
        self.open.push(Port {
            address,
            listener: datapath.listen_unreserved(address, options)?,
            members: Vec::new(),
            turn: 0,
            waiting: VecDeque::new(),
        });
        Ok(())
    }

    /// Resets the connections that nobody accepted. Call once every member has left.
    pub(super) fn close(&mut self, datapath: &mut Datapath, address: ListenAddr) {
        for port in self.open.extract_if(.., |port| port.address == address) {
            datapath.unlisten(address);
            datapath.abort_all(port.waiting);
            self.closed.add(address, port.listener);
        }
        self.check_closed(datapath);
    }

    fn check_closed(&mut self, datapath: &mut Datapath) {
        self.closed.free_unused(datapath);
        let next = datapath.clock.now + CLOSED_PORT_INTERVAL;
        self.next_closed_check = (!self.closed.is_empty()).then_some(next);
    }

    pub(super) fn join(&mut self, address: ListenAddr, id: MemberId, is_ready: bool) {
        if let Some(port) = self.open.iter_mut().find(|port| port.address == address) {
            let interest = is_ready.then_some(Interest::None);
            port.members.push(Member { id, interest });
        }
    }

    /// The offers of those that leave go to the other members.
    pub(super) fn leave(
        &mut self,
        datapath: &mut Datapath,
        channels: &mut Channels,
        leaves: impl Fn(MemberId) -> bool,
    ) {
        for port in &mut self.open {
            port.members.retain(|member| !leaves(member.id));
        }
        let (theirs, others) = self.offers.drain(..).partition(|it| leaves(it.member));
        self.offers = others;
        for offer in VecDeque::into_iter(theirs).rev() {
            self.withdraw(datapath, channels, &offer);
        }
    }

    pub(super) fn want(&mut self, id: MemberId, interest: Interest) {
        let mut members = self.open.iter_mut().flat_map(|port| &mut port.members);
        if let Some(member) = members.find(|member| member.id == id) {
            member.interest = Some(interest);
        }
    }

    /// Says whether the connection's port is still open.
    pub(super) fn add(&mut self, listener: ListenerId, id: ConnId) -> bool {
        let port = self.open.iter_mut().find(|port| port.listener == listener);
        self.has_waiting = true;
        port.map(|port| port.waiting.push_back(id)).is_some()
    }

    pub(super) fn by_channel(&self) -> HashMap<u32, BTreeSet<u16>> {
        let mut all = HashMap::<_, BTreeSet<_>>::new();
        for port in &self.open {
            for member in &port.members {
                all.entry(member.id.0)
                    .or_default()
                    .insert(port.address.port());
            }
        }
        all
    }

    pub(super) fn waiting(&self) -> usize {
        self.open.iter().map(|port| port.waiting.len()).sum()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let expiry = self.offers.front().map(|offer| offer.expires);
        expiry.into_iter().chain(self.next_closed_check).min()
    }

    #[inline]
    pub(super) fn poll(&mut self, datapath: &mut Datapath, channels: &mut Channels) {
        if self.deadline().is_some_and(|at| at <= datapath.clock.now) {
            self.expire(datapath, channels);
        }
        if self.has_waiting {
            self.make_offers(datapath, channels);
        }
    }

    fn make_offers(&mut self, datapath: &mut Datapath, channels: &mut Channels) {
        let expires = datapath.clock.now + OFFER_TIMEOUT;
        while (self.offers.front()).is_some_and(|it| !channels.is_offered(it.place, it.serial)) {
            self.offers.pop_front();
        }
        self.has_waiting = false;
        for port in &mut self.open {
            while !port.waiting.is_empty()
                && let Some(member) = port.choose(channels)
                && let Some(id) = port.waiting.pop_front()
            {
                let offered = (datapath.connection(id))
                    .and_then(|mut conn| channels.offer(member.0, member.1, &mut conn));
                self.offers.extend(offered.map(|(place, serial)| OpenOffer {
                    expires,
                    port: port.listener,
                    member,
                    place,
                    serial,
                }));
            }
            self.has_waiting |= !port.waiting.is_empty();
        }
    }

    #[cold]
    fn expire(&mut self, datapath: &mut Datapath, channels: &mut Channels) {
        let now = datapath.clock.now;
        if self.next_closed_check.is_some_and(|at| at <= now) {
            self.check_closed(datapath);
        }
        while let Some(offer) = self.offers.pop_front_if(|offer| offer.expires <= now) {
            let port = self.open.iter_mut().find(|it| it.listener == offer.port);
            let Some(port) = port.filter(|_| channels.is_offered(offer.place, offer.serial)) else {
                continue;
            };
            let mut others = port.members.iter().filter(|it| it.id.0 != offer.member.0);
            if !others.any(|other| other.wants_any() && channels.takes_offers(other.id.0)) {
                let expires = now + OFFER_TIMEOUT;
                self.offers.push_back(OpenOffer { expires, ..offer });
            } else if self.withdraw(datapath, channels, &offer) {
                // It asks again when it finds the offer gone.
                self.want(offer.member, Interest::None);
                self.offers_withdrawn += 1;
            }
        }
    }

    /// Says whether the offer was still open.
    fn withdraw(
        &mut self,
        datapath: &mut Datapath,
        channels: &mut Channels,
        offer: &OpenOffer,
    ) -> bool {
        let is_open = channels.is_offered(offer.place, offer.serial);
        let Some(id) = (is_open.then(|| channels.withdraw(datapath, offer.place))).flatten() else {
            return false;
        };
        match self.open.iter_mut().find(|it| it.listener == offer.port) {
            Some(port) => port.waiting.push_front(id),
            None => datapath.abort_all([id]),
        }
        self.has_waiting = true;
        true
    }
}
