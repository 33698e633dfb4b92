//! A worker's part while several processes serve the interface. Only the newest has the queues.

use std::mem;

use shunt_tcp::{Application, Classification};
use shunt_wire::{Checksums, Flags, Packet, parse};
use shunt_xdp::Role;
use shunt_xsk::Flush;

use super::Datapath;
use super::packet_io::PacketIo;
use super::packet_io::frame_channel::{FrameChannel, Kind, Record};
use crate::shared::handoff::Origin;

/// From one frame channel in one turn.
const MESSAGES: usize = 4;

impl PacketIo {
    #[inline]
    pub(super) fn is_shared(&self) -> bool {
        self.new_process.is_some() || !self.old_processes.is_empty()
    }

    /// Gives another process a frame that may be its own, and says whether it did.
    #[cold]
    pub(super) fn passes_on(
        (new_process, old_processes): (&mut Option<FrameChannel>, &mut super::OldProcessChannels),
        classification: Classification,
        frame: &[u8],
        origin: Origin,
    ) -> bool {
        match new_process {
            _ if classification.is_known || origin == Origin::Final => false,
            Some(new_process) => {
                if let Origin::AskedBy(asker) = origin {
                    new_process.asker = asker;
                }
                new_process.push(Kind::NotMine, frame);
                true
            }
            None => old_processes.take(frame, classification),
        }
    }
}

impl Datapath {
    /// Leaves the queues to another process, through which all frames pass from now on.
    pub(crate) fn give_up_queues(&mut self, new_process: FrameChannel) {
        self.io.queues.remove_all();
        self.io.set_path(Default::default());
        self.io.old_processes.set(Vec::new());
        self.io.new_process = Some(new_process);
    }

    #[cold]
    pub(super) fn read_frame_channels(&mut self, application: &mut impl Application) {
        for _ in 0..MESSAGES {
            if !self.read_new_process(application) {
                break;
            }
        }
        if !self.io.old_processes.must_wait {
            for index in 0..self.io.old_processes.all.len() {
                self.read_old_process(index, application);
            }
        }
        let is_open = |frame_channel: &FrameChannel| frame_channel.reads || frame_channel.writes;
        (self.io.old_processes.all).retain(|one| is_open(&one.frame_channel));
        self.handoffs.wake_owners(&self.shared);
    }

    /// Takes what flushing the ring gave, and says how soon the worker must flush again.
    #[cold]
    pub(super) fn flush_frame_channels(&mut self, ring: Flush) -> Flush {
        if let Some(new_process) = &mut self.io.new_process {
            return new_process.flush();
        }
        match (ring, self.io.old_processes.flush()) {
            (Flush::Backlog, _) | (_, Flush::Idle) => ring,
            (_, frame_channels) => frame_channels,
        }
    }

    /// Answers all that the new process has asked, so that none of its own frames ends with us.
    pub(super) fn stop_answering(&mut self, application: &mut impl Application) {
        if let Some(new_process) = &self.io.new_process {
            new_process.refuse_more();
            while self.read_new_process(application) {}
        }
    }

    fn read_new_process(&mut self, application: &mut impl Application) -> bool {
        let Some(mut new_process) = self.io.new_process.take() else {
            return false;
        };
        let has_message = new_process.receive();
        let mut message = mem::take(&mut new_process.incoming);
        message.consume(|Record { kind, asker, frame }| {
            new_process.asker = asker;
            let classification = self.engine.classify(frame);
            let origin = match kind {
                Kind::Take => Origin::Final,
                _ => Origin::AskedBy(asker),
            };
            if let Some(owner) = classification
                .other_worker
                .filter(|_| !classification.is_known)
            {
                self.handoffs.post(&self.shared, owner, frame, origin);
            } else if classification.is_known || origin == Origin::Final {
                (self.engine).receive_handed_over(frame, self.clock.engine_now, application);
            } else {
                new_process.push(Kind::NotMine, frame);
            }
            self.last_traffic = self.clock.now;
            true
        });
        new_process.incoming = message;
        self.io.new_process = Some(new_process);
        has_message
    }

    fn read_old_process(&mut self, index: usize, application: &mut impl Application) {
        let generation = self.io.old_processes.all[index].generation;
        for _ in 0..MESSAGES {
            let frame_channel = &mut self.io.old_processes.all[index].frame_channel;
            if !frame_channel.receive() {
                break;
            }
            let (mut message, ours) = (mem::take(&mut frame_channel.incoming), frame_channel.asker);
            message.consume(|Record { kind, asker, frame }| {
                if kind == Kind::Send {
                    return self.send_for(generation, frame);
                }
                // The process that asked has since become a old process, and may have the flow.
                let asked = if asker == ours { generation } else { u64::MAX };
                self.ask_further(asked, frame, application);
                true
            });
            self.io.old_processes.all[index].frame_channel.incoming = message;
            self.last_traffic = self.clock.now;
        }
        let frame_channel = &mut self.io.old_processes.all[index].frame_channel;
        if !frame_channel.writes {
            let mut unasked = mem::take(&mut frame_channel.outgoing);
            unasked.consume(|record| {
                self.ask_further(generation, record.frame, application);
                true
            });
        }
    }

    fn ask_further(&mut self, asked: u64, frame: &[u8], application: &mut impl Application) {
        if self.io.old_processes.ask(asked, Kind::Ask, frame) {
            return;
        }
        let classification = self.engine.classify(frame);
        match classification.other_worker {
            Some(owner) => (self.handoffs).post(&self.shared, owner, frame, Origin::Final),
            None if self.io.old_processes.take_unclaimed(frame, classification) => {}
            None => (self.engine).receive_handed_over(frame, self.clock.engine_now, application),
        }
    }

    /// Says `false` if the frame must wait for room in the ring.
    fn send_for(&mut self, generation: u64, frame: &[u8]) -> bool {
        // It may have connected from a port that it has only just reserved.
        if let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AlreadyVerified)
            && segment.has(Flags::SYN)
            && !segment.has(Flags::ACK)
            && self.io.old_processes.is_asked(generation)
        {
            let (port, role) = ((None, segment.flow.remote_port), Some(Role::Outgoing));
            if let Err(error) = self.shared.steering.hold(port, Some(generation), role) {
                tracing::warn!(%error, "an earlier process cannot connect");
            }
        }
        let Some(ring) = self.io.queues.sender() else {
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
