//! A worker's channels, and which connection is in which slot.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use shunt_ipc::channel::{Event, Geometry, Interest, LONGEST_PAYLOAD, StreamOptions};
use shunt_ipc::client::ChannelFiles;
use shunt_tcp::{Conn, ConnId};

use super::channel::Channel;
use super::relay::Relay;
use super::stream::{StreamStage, StreamState, StreamView};
use crate::worker::Datapath;

const LARGEST_ARENA: usize = 1 << 30;
/// The poller's tokens are places, some with this bit.
pub(super) const QUERY: u64 = 1 << 63;
pub(super) const DOORBELL: u64 = u64::MAX;

#[derive(Clone, Copy)]
pub struct ChannelLimits {
    pub connections: u32,
    /// Of receive blocks, and as many again in the engine's send queues.
    pub buffer_bytes: usize,
}

/// Where a stream is.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Place {
    pub channel: u32,
    pub slot: u32,
}

/// What a channel leaves to the API.
pub(crate) enum ProcessRequest {
    Want {
        listener: u32,
        interest: Interest,
    },
    /// The API must [answer](Channels::answer_connect) it.
    Connect {
        token: u32,
        peer: SocketAddr,
        options: StreamOptions,
    },
    /// The children of these forks may hold the stream. The API must [finish](Channels::finish) it.
    Parked {
        slot: u32,
        serial: u32,
        forks: Range<u32>,
    },
    /// The process has broken the protocol, and none of its commands are read any more.
    Violation,
}

#[derive(Default)]
pub(super) struct SlotEntry {
    /// `None` once the connection has been given back to the engine.
    pub(super) id: Option<ConnId>,
    pub(super) relay: Option<Box<Relay>>,
    pub(super) state: StreamState,
}

pub(super) struct SlotTable {
    pub(super) channel: Channel,
    pub(super) entries: Vec<SlotEntry>,
    pub(super) free: Vec<u32>,
    /// Where the next look at the send queues begins, and how many it has yet to see.
    pub(super) sweep_from: usize,
    pub(super) unswept: usize,
    /// It goes with its last stream.
    pub(super) is_abandoned: bool,
}

impl SlotTable {
    pub(super) fn streams(&self) -> usize {
        self.entries.len() - self.free.len()
    }
}

pub struct Channels {
    pub(super) tables: Vec<Option<SlotTable>>,
    /// By the connection's index.
    pub(super) places: Vec<Option<Place>>,
    pub(super) poller: Epoll,
    pub(super) scratch: Box<[u8]>,
    /// Each with its channel.
    pub(crate) requests: Vec<(u32, ProcessRequest)>,
    pub(crate) relays: usize,
    /// Relays to which the engine has offered bytes, which they take after the batch.
    pub(super) due_relays: Vec<Place>,
    pub(super) pace: Pace,
}

/// When the occasional parts of a turn are due.
pub(super) struct Pace {
    pub(super) next_poll: Instant,
    pub(super) next_sweep: Option<Instant>,
    pub(super) next_cursor_poll: Option<Instant>,
    pub(super) next_trim: Instant,
    pub(super) cpu: u32,
    /// For how many turns a process on the worker's CPU has not been woken.
    pub(super) turns_waited: u32,
    pub(super) shares_cpu: bool,
}

impl Channels {
    /// From now on, the worker's sleep ends when a process rings.
    pub fn new(datapath: &mut Datapath) -> io::Result<Self> {
        let poller = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        datapath.wake_also_for(poller.0.try_clone()?);
        Ok(Self {
            tables: Vec::new(),
            places: Vec::new(),
            poller,
            scratch: vec![0; LONGEST_PAYLOAD].into(),
            requests: Vec::new(),
            relays: 0,
            due_relays: Vec::new(),
            pace: Pace {
                next_poll: datapath.clock.now,
                next_sweep: None,
                next_cursor_poll: None,
                next_trim: datapath.clock.now,
                cpu: datapath.shared.plan.cpus[datapath.index] as u32,
                turns_waited: 0,
                shares_cpu: false,
            },
        })
    }

    /// Returns the new channel's number, which is used again once the channel has gone.
    pub fn add(&mut self, limits: ChannelLimits) -> io::Result<(u32, ChannelFiles)> {
        let arena_bytes = limits.buffer_bytes.min(LARGEST_ARENA);
        let geometry = Geometry {
            slots: limits.connections,
            arena_bytes: arena_bytes.next_multiple_of(1 << 16) as u32,
        };
        let (channel, files) = Channel::new(geometry, limits.buffer_bytes)?;
        let ring = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, DOORBELL);
        self.poller.add(&channel.worker_doorbell, ring)?;
        let number = (self.tables.iter().position(Option::is_none)).unwrap_or_else(|| {
            self.tables.push(None);
            self.tables.len() - 1
        });
        self.tables[number] = Some(SlotTable {
            channel,
            entries: Vec::new(),
            free: Vec::new(),
            sweep_from: 0,
            unswept: 0,
            is_abandoned: false,
        });
        Ok((number as u32, files))
    }

    #[inline]
    pub(super) fn table(&mut self, channel: u32) -> Option<&mut SlotTable> {
        self.tables.get_mut(channel as usize)?.as_mut()
    }

    #[inline]
    pub(super) fn entry(&mut self, place: Place) -> Option<&mut SlotEntry> {
        let entry = self
            .table(place.channel)?
            .entries
            .get_mut(place.slot as usize);
        entry.filter(|entry| entry.state.stage != StreamStage::Free)
    }

    /// The parts of a stream, with the buffer for its bytes.
    #[inline]
    pub(super) fn parts(&mut self, place: Place) -> Option<StreamParts<'_>> {
        let table = self.tables.get_mut(place.channel as usize)?.as_mut()?;
        let entry = table.entries.get_mut(place.slot as usize)?;
        (entry.state.stage != StreamStage::Free).then_some(StreamParts {
            view: StreamView {
                channel: &mut table.channel,
                state: &mut entry.state,
                slot: place.slot,
            },
            id: entry.id,
            relay: entry.relay.as_deref_mut(),
            scratch: &mut self.scratch,
        })
    }

    #[inline]
    pub fn place_of(&self, id: ConnId) -> Option<Place> {
        *self.places.get(id.index())?
    }

    /// The connection, if the slot still has the stream with that serial number.
    pub(crate) fn find(&mut self, place: Place, serial: u32) -> Option<Option<ConnId>> {
        let entry = self.entry(place).filter(|it| it.state.serial == serial)?;
        Some(entry.id)
    }

    pub(crate) fn is_relayed(&self, place: Place) -> bool {
        let table = self.tables[place.channel as usize].as_ref();
        table.is_some_and(|table| table.entries[place.slot as usize].relay.is_some())
    }

    /// The bytes in the block, which have left the engine and have not been read.
    pub fn unread(&mut self, place: Place) -> usize {
        self.parts(place).map_or(0, |parts| parts.view.held())
    }

    /// A channel's streams, and the bytes that they hold in blocks and send queues.
    pub(crate) fn usage(&self, channel: u32) -> Option<(usize, usize)> {
        let table = self.tables.get(channel as usize)?.as_ref()?;
        let bytes = table.channel.arena.bytes_in_use() + table.channel.queued;
        Some((table.streams(), bytes))
    }

    /// How many channels have a full event ring.
    pub(crate) fn stalled(&self) -> usize {
        let tables = self.tables.iter().flatten();
        tables.filter(|table| table.channel.is_stalled()).count()
    }

    pub(crate) fn has_free_slot(&mut self, channel: u32) -> bool {
        self.table(channel).is_some_and(|table| {
            table.channel.is_open()
                && table.streams() < table.channel.region.geometry.slots as usize
        })
    }

    /// A process that does not read its events gets no more offers.
    pub(crate) fn takes_offers(&mut self, channel: u32) -> bool {
        self.has_free_slot(channel)
            && self
                .table(channel)
                .is_some_and(|it| !it.channel.is_stalled())
    }

    pub(crate) fn post(&mut self, channel: u32, event: Event) {
        self.table(channel).map(|table| table.channel.post(event));
    }

    /// Puts a connection into a free slot.
    pub(super) fn bind(&mut self, channel: u32, id: ConnId, stage: StreamStage) -> Option<Place> {
        let table = self.table(channel)?;
        let slot = table.free.pop().or_else(|| {
            let slot = table.entries.len() as u32;
            let is_allowed = slot < table.channel.region.geometry.slots;
            is_allowed.then(|| table.entries.push(SlotEntry::default()))?;
            Some(slot)
        })?;
        let SlotEntry { id: own, state, .. } = &mut table.entries[slot as usize];
        *own = Some(id);
        let place = Place { channel, slot };
        let channel = &mut table.channel;
        StreamView {
            channel,
            state,
            slot,
        }
        .start(stage);
        if id.index() >= self.places.len() {
            self.places.resize(id.index() + 1, None);
        }
        self.places[id.index()] = Some(place);
        Some(place)
    }

    /// Takes the connection out of its slot, which stays in use.
    pub(super) fn unbind(&mut self, place: Place, conn: &mut Conn<'_>) {
        self.places[conn.id().index()] = None;
        conn.set_external_bytes(0);
        if let Some(StreamParts {
            mut view, relay, ..
        }) = self.parts(place)
        {
            view.set_queued(0);
            view.state.overflow = Vec::new();
            relay.into_iter().for_each(Relay::stop);
        }
        self.entry(place).into_iter().for_each(|it| it.id = None);
    }

    /// Frees the slot of a closed stream once its connection has gone.
    pub(super) fn free_if_done(&mut self, place: Place) {
        let is_done =
            |it: &StreamParts<'_>| it.id.is_none() && it.view.state.stage == StreamStage::Closed;
        let Some(StreamParts { mut view, .. }) = self.parts(place).filter(is_done) else {
            return;
        };
        view.free_block();
        view.state.stage = StreamStage::Free;
        if let Some(table) = &mut self.tables[place.channel as usize] {
            let relay = table.entries[place.slot as usize].relay.take();
            relay.iter().for_each(|it| it.unwatch(&self.poller));
            self.relays -= usize::from(relay.is_some());
            table.free.push(place.slot);
        }
        self.remove_if_empty(place.channel);
    }

    pub(super) fn remove_if_empty(&mut self, channel: u32) {
        let is_done = |table: &mut SlotTable| table.is_abandoned && table.streams() == 0;
        self.tables[channel as usize].take_if(is_done);
    }
}

pub(super) struct StreamParts<'a> {
    pub(super) view: StreamView<'a>,
    pub(super) id: Option<ConnId>,
    pub(super) relay: Option<&'a mut Relay>,
    pub(super) scratch: &'a mut [u8],
}
