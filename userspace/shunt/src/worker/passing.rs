//! A worker's part while several processes serve the interface. Only the newest has the queues.

use std::mem;

use shunt_tcp::{Application, Sorting};
use shunt_wire::{Checksums, Flags, Packet, parse};
use shunt_xdp::Role;
use shunt_xsk::Flush;

use super::Datapath;
use super::edge::Edge;
use super::edge::passage::{Kind, Passage, Record};
use crate::shared::handoff::Journey;

/// From one passage in one turn.
const MESSAGES: usize = 4;

impl Edge {
    #[inline]
    pub(super) fn is_shared(&self) -> bool {
        self.successor.is_some() || !self.predecessors.is_empty()
    }

    /// Gives another process a frame that may be its own, and says whether it did.
    #[cold]
    pub(super) fn passes_on(
        (successor, predecessors): (&mut Option<Passage>, &mut super::Predecessors),
        sorting: Sorting,
        frame: &[u8],
        journey: Journey,
    ) -> bool {
        match successor {
            _ if sorting.is_known || journey == Journey::Final => false,
            Some(successor) => {
                if let Journey::AskedBy(asker) = journey {
                    successor.asker = asker;
                }
                successor.push(Kind::NotMine, frame);
                true
            }
            None => predecessors.take(frame, sorting),
        }
    }
}

impl Datapath {
    /// Leaves the queues to another process, through which all frames pass from now on.
    pub(crate) fn give_up_queues(&mut self, successor: Passage) {
        self.edge.queues.remove_all();
        self.edge.offloader.send_through(None);
        self.edge.predecessors.set(Vec::new());
        self.edge.successor = Some(successor);
    }

    #[cold]
    pub(super) fn read_passages(&mut self, application: &mut impl Application) {
        for _ in 0..MESSAGES {
            if !self.read_successor(application) {
                break;
            }
        }
        if !self.edge.predecessors.must_wait {
            for index in 0..self.edge.predecessors.all.len() {
                self.read_predecessor(index, application);
            }
        }
        let is_open = |passage: &Passage| passage.reads || passage.writes;
        (self.edge.predecessors.all).retain(|one| is_open(&one.passage));
        self.handoffs.wake_owners(&self.shared);
    }

    /// Takes what flushing the ring gave, and says how soon the worker must flush again.
    #[cold]
    pub(super) fn flush_passages(&mut self, ring: Flush) -> Flush {
        if let Some(successor) = &mut self.edge.successor {
            return successor.flush();
        }
        match (ring, self.edge.predecessors.flush()) {
            (Flush::Backlog, _) | (_, Flush::Idle) => ring,
            (_, passages) => passages,
        }
    }

    /// Answers all that the successor has asked, so that none of its own frames ends with us.
    pub(super) fn stop_answering(&mut self, application: &mut impl Application) {
        if let Some(successor) = &self.edge.successor {
            successor.refuse_more();
            while self.read_successor(application) {}
        }
    }

    fn read_successor(&mut self, application: &mut impl Application) -> bool {
        let Some(mut successor) = self.edge.successor.take() else {
            return false;
        };
        let has_message = successor.receive();
        let mut message = mem::take(&mut successor.incoming);
        message.consume(|Record { kind, asker, frame }| {
            successor.asker = asker;
            let sorting = self.engine.sort(frame);
            let journey = match kind {
                Kind::Take => Journey::Final,
                _ => Journey::AskedBy(asker),
            };
            if let Some(owner) = sorting.other_worker.filter(|_| !sorting.is_known) {
                self.handoffs.post(&self.shared, owner, frame, journey);
            } else if sorting.is_known || journey == Journey::Final {
                (self.engine).receive_handed_over(frame, self.clock.engine_now, application);
            } else {
                successor.push(Kind::NotMine, frame);
            }
            self.last_traffic = self.clock.now;
            true
        });
        successor.incoming = message;
        self.edge.successor = Some(successor);
        has_message
    }

    fn read_predecessor(&mut self, index: usize, application: &mut impl Application) {
        let generation = self.edge.predecessors.all[index].generation;
        for _ in 0..MESSAGES {
            let passage = &mut self.edge.predecessors.all[index].passage;
            if !passage.receive() {
                break;
            }
            let (mut message, ours) = (mem::take(&mut passage.incoming), passage.asker);
            message.consume(|Record { kind, asker, frame }| {
                if kind == Kind::Send {
                    return self.send_for(generation, frame);
                }
                // The process that asked has since become a predecessor, and may have the flow.
                let asked = if asker == ours { generation } else { u64::MAX };
                self.ask_further(asked, frame, application);
                true
            });
            self.edge.predecessors.all[index].passage.incoming = message;
            self.last_traffic = self.clock.now;
        }
        let passage = &mut self.edge.predecessors.all[index].passage;
        if !passage.writes {
            let mut unasked = mem::take(&mut passage.outgoing);
            unasked.consume(|record| {
                self.ask_further(generation, record.frame, application);
                true
            });
        }
    }

    fn ask_further(&mut self, asked: u64, frame: &[u8], application: &mut impl Application) {
        if self.edge.predecessors.ask(asked, Kind::Ask, frame) {
            return;
        }
        let sorting = self.engine.sort(frame);
        match sorting.other_worker {
            Some(owner) => (self.handoffs).post(&self.shared, owner, frame, Journey::Final),
            None if self.edge.predecessors.take_unclaimed(frame, sorting) => {}
            None => (self.engine).receive_handed_over(frame, self.clock.engine_now, application),
        }
    }

    /// Says `false` if the frame must wait for room in the ring.
    fn send_for(&mut self, generation: u64, frame: &[u8]) -> bool {
        // It may have dialled from a port that it has only just reserved.
        if let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AlreadyVerified)
            && segment.has(Flags::SYN)
            && !segment.has(Flags::ACK)
            && self.edge.predecessors.is_asked(generation)
        {
            let (port, role) = ((None, segment.flow.remote_port), Some(Role::Outgoing));
            if let Err(error) = self.shared.steering.hold(port, Some(generation), role) {
                tracing::warn!(%error, "an earlier process cannot dial");
            }
        }
        let Some(ring) = self.edge.queues.sender() else {
            return true;
        };
        match ring.frame().map(|room| room.get_mut(..frame.len())) {
            Some(Some(room)) => room.copy_from_slice(frame),
            Some(None) => return true,
            None => return self.last_flush == Flush::LinkDown,
        }
        ring.commit(frame.len());
        true
    }
}
