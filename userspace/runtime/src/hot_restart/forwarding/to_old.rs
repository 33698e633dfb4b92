//! The forwarder of a worker that has queues while old processes still have connections.
//!
//! A frame of no flow here goes to each old process in turn, the newest first. Only when none has
//! taken it may it draw a reset, or open a connection by a cookie that one of them may have used.
//!
//! A stalled process gets a copy, and its answer is not waited for. The frame may then be that
//! process's, so in the end it is dropped unless it completes a handshake that began here.
//! What the process was asked before it counted as stalled is dropped when it comes back.

use std::mem;
use std::os::fd::RawFd;
use std::sync::Arc;

use shunt_tcp::Classification;
use shunt_wire::{Checksums, Flags, Packet, parse};
use shunt_xsk::Flush;

use super::GENERATION_BITS;
use super::frame_channel::{FrameChannel, Kind, Record, read_for_a_turn};
use super::probe::{OldEndpoint, read_probe};
use super::recent_syns::RecentSyns;
use crate::shared::handoff::Origin;
use crate::worker::{Forwarder, LocalWorker};

/// In a tag: the frame has bypassed a stalled process.
const BYPASSED: u8 = 0x40;
/// In a tag: this is the stalled process's copy, and the frame itself has gone on.
const COPY: u8 = 0x80;
/// In place of the generation that was asked last.
const NOBODY: u64 = u64::MAX;

struct OldChannel {
    endpoint: Arc<OldEndpoint>,
    channel: FrameChannel,
}

pub(crate) struct ToOldProcesses {
    /// The newest first. A process that has more workers than we do has several.
    channels: Vec<OldChannel>,
    tag: u8,
    syns: Arc<RecentSyns>,
    /// The newest has not yet been told to stop, and accepts where we do not.
    pub(crate) newest_listens: bool,
    /// Until then, what is read could only be dropped.
    pub(crate) has_queues: bool,
}

impl ToOldProcesses {
    /// For one of the `workers` of the process of `generation`. `endpoints` has the oldest first.
    pub(crate) fn new(
        generation: u64,
        (worker, workers): (usize, usize),
        endpoints: &[Arc<OldEndpoint>],
        syns: Arc<RecentSyns>,
    ) -> Self {
        let mut channels = Vec::new();
        for endpoint in endpoints.iter().rev() {
            for (index, socket) in endpoint.sockets.iter().enumerate() {
                let reads = index % workers == worker;
                let writes = worker % endpoint.sockets.len() == index;
                channels.extend((reads || writes).then(|| OldChannel {
                    endpoint: Arc::clone(endpoint),
                    channel: FrameChannel::new(Arc::clone(socket), reads, writes),
                }));
            }
        }
        Self {
            channels,
            tag: super::tag_of(generation),
            syns,
            newest_listens: false,
            has_queues: false,
        }
    }

    /// For a process that has ended or is given up. What it has sent so far is still read.
    pub(crate) fn stop_asking(&mut self, generation: u64) {
        for old in &mut self.channels {
            old.channel.writes &= old.endpoint.generation != generation;
        }
    }

    fn writable(&mut self) -> impl Iterator<Item = &mut OldChannel> {
        self.channels.iter_mut().filter(|old| old.channel.writes)
    }

    /// Passes a frame to the newest process that is older than `asked`, or decides on it here.
    fn ask(&mut self, asked: u64, mut tag: u8, frame: &[u8], worker: &mut dyn LocalWorker) {
        for old in self
            .writable()
            .filter(|old| old.endpoint.generation < asked)
        {
            if !old.endpoint.is_stalled() {
                return old.push(Kind::Ask, tag, frame, worker);
            }
            old.push(Kind::Ask, tag | COPY, frame, worker);
            tag |= BYPASSED;
        }
        let class = worker.classify(frame);
        if tag & BYPASSED != 0 && !class.is_known && !self.syns.is_completed_by(frame) {
            worker.counters().dropped += 1;
        } else if let Some(owner) = class.other_worker {
            worker.hand_off(owner, frame, Origin::Final);
        } else if !self.leave_to_newest(frame, class, worker) {
            worker.deliver(frame);
        }
    }

    /// Passes a frame of nobody's flow to the newest, if only that may listen for it.
    fn leave_to_newest(
        &mut self,
        frame: &[u8],
        class: Classification,
        worker: &mut dyn LocalWorker,
    ) -> bool {
        let (tag, is_theirs) = (
            self.tag,
            self.newest_listens && !class.is_known && !class.has_listener,
        );
        let newest = self.writable().next().filter(|_| is_theirs);
        newest
            .map(|old| old.push(Kind::Take, tag, frame, worker))
            .is_some()
    }

    /// `None` also when the ring is full, so that the turn does not try again.
    fn read_channel(&mut self, index: usize, worker: &mut dyn LocalWorker) -> Option<usize> {
        let len = self.channels[index].channel.receive()?;
        let mut message = mem::take(&mut self.channels[index].channel.incoming);
        message.consume(|record| match record.kind {
            Kind::Send => self.send_for(index, record.frame, worker),
            _ => {
                self.go_on(index, &record, worker);
                true
            }
        });
        let is_finished = message.is_empty();
        self.channels[index].channel.incoming = message;
        is_finished.then_some(len)
    }

    /// Deals with a frame that the process of a channel does not have.
    fn go_on(&mut self, index: usize, record: &Record<'_>, worker: &mut dyn LocalWorker) {
        let endpoint = &self.channels[index].endpoint;
        let is_our_question = record.tag & GENERATION_BITS == self.tag;
        match read_probe(record.frame) {
            Some(probe) if is_our_question => endpoint.note_answer(probe),
            Some(_) => {}
            // Asked before the stall, so the peer has sent it again, and its connection may be over.
            None if endpoint.is_stalled() => {
                worker.counters().dropped += u64::from(record.tag & COPY == 0);
            }
            // The process that asked has since become an old one, and may have the flow.
            None if !is_our_question => self.ask(NOBODY, self.tag, record.frame, worker),
            None if record.tag & COPY != 0 => {}
            None => self.ask(endpoint.generation, record.tag, record.frame, worker),
        }
    }

    /// Says `false` if the frame must wait for room in the ring.
    fn send_for(&mut self, index: usize, frame: &[u8], worker: &mut dyn LocalWorker) -> bool {
        let generation = self.channels[index].endpoint.generation;
        // It may have connected from a port that it has only just reserved.
        if let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AlreadyVerified)
            && segment.has(Flags::SYN)
            && !segment.has(Flags::ACK)
            && self
                .writable()
                .any(|old| old.endpoint.generation == generation)
        {
            worker.steer(generation, segment.flow.remote_port);
        }
        worker.send(frame)
    }
}

impl OldChannel {
    fn push(&mut self, kind: Kind, tag: u8, frame: &[u8], worker: &mut dyn LocalWorker) {
        match self.channel.push(kind, tag, frame) {
            true => worker.counters().passed += 1,
            false => worker.counters().dropped += 1,
        }
    }
}

impl Forwarder for ToOldProcesses {
    fn divert(&mut self, frame: &[u8], origin: Origin, worker: &mut dyn LocalWorker) -> bool {
        let class = worker.classify(frame);
        if class.is_known || origin == Origin::Final {
            return false;
        }
        // The engine would look for the owner again, and reset if it found none.
        if let (Some(owner), Origin::FromQueue) = (class.other_worker, origin) {
            worker.hand_off(owner, frame, Origin::HandedOff);
        } else if !class.is_syn {
            self.ask(NOBODY, self.tag, frame, worker);
        } else if !self.leave_to_newest(frame, class, worker) {
            self.syns.remember(frame);
            return false;
        }
        true
    }

    fn read(&mut self, worker: &mut dyn LocalWorker) -> bool {
        if !self.has_queues {
            return false;
        }
        let mut had_traffic = false;
        for index in 0..self.channels.len() {
            had_traffic |= read_for_a_turn(|| self.read_channel(index, worker));
            if !self.channels[index].channel.writes {
                let mut unasked = mem::take(&mut self.channels[index].channel.outgoing);
                unasked.consume(|record| {
                    self.go_on(index, &record, worker);
                    true
                });
            }
        }
        self.channels
            .retain(|old| old.channel.reads || old.channel.writes);
        had_traffic
    }

    fn flush(&mut self, ring: Flush) -> Flush {
        let mut outcome = Flush::Idle;
        for OldChannel { channel, endpoint } in &mut self.channels {
            // Trying again soon is of no use while the process is stalled.
            let is_behind =
                channel.writes && channel.flush() == Flush::Told && !endpoint.is_stalled();
            if !channel.incoming.is_empty() || !channel.writes && !channel.outgoing.is_empty() {
                outcome = Flush::Backlog;
            } else if is_behind && outcome == Flush::Idle {
                outcome = Flush::Told;
            }
        }
        match (ring, outcome) {
            (Flush::Backlog, _) | (_, Flush::Idle) => ring,
            _ => outcome,
        }
    }

    fn descriptors(&self) -> Vec<RawFd> {
        let read = self.channels.iter().filter(|_| self.has_queues);
        read.filter_map(|old| old.channel.descriptor()).collect()
    }

    fn is_finished(&self) -> bool {
        self.channels.is_empty()
    }
}
