//! The forwarder of a worker whose process has given up the queues.

use std::mem;
use std::os::fd::RawFd;
use std::sync::Arc;

use shunt_xsk::Flush;
use socket2::Socket;

use super::frame_channel::{FrameChannel, Kind, Record, read_for_a_turn};
use crate::shared::handoff::Origin;
use crate::worker::{Forwarder, LocalWorker};

pub(crate) struct ToNewProcess {
    channel: FrameChannel,
    /// Our own, which the new process takes to mean that nobody has been asked yet.
    tag: u8,
}

impl ToNewProcess {
    pub(crate) fn new(socket: Socket, generation: u64) -> Self {
        Self {
            channel: FrameChannel::new(Arc::new(socket), true, true),
            tag: super::tag_of(generation),
        }
    }

    fn read_message(&mut self, worker: &mut dyn LocalWorker) -> Option<usize> {
        let len = self.channel.receive()?;
        let mut message = mem::take(&mut self.channel.incoming);
        message.consume(|Record { kind, tag, frame }| {
            let origin = match kind {
                Kind::Take => Origin::Final,
                _ => Origin::AskedBy(tag),
            };
            let class = worker.classify(frame);
            if let Some(owner) = class.other_worker.filter(|_| !class.is_known) {
                worker.hand_off(owner, frame, origin);
            } else if !self.divert(frame, origin, worker) {
                worker.deliver(frame);
            }
            true
        });
        self.channel.incoming = message;
        Some(len)
    }
}

impl Forwarder for ToNewProcess {
    fn divert(&mut self, frame: &[u8], origin: Origin, worker: &mut dyn LocalWorker) -> bool {
        let tag = match origin {
            Origin::Final => return false,
            _ if worker.classify(frame).is_known => return false,
            Origin::AskedBy(tag) => tag,
            Origin::FromQueue | Origin::HandedOff => self.tag,
        };
        if !self.channel.push(Kind::NotMine, tag, frame) {
            worker.counters().dropped += 1;
        }
        true
    }

    fn read(&mut self, worker: &mut dyn LocalWorker) -> bool {
        read_for_a_turn(|| self.read_message(worker))
    }

    fn flush(&mut self, _: Flush) -> Flush {
        self.channel.flush()
    }

    fn descriptors(&self) -> Vec<RawFd> {
        Vec::from_iter(self.channel.descriptor())
    }

    fn is_parked(&self) -> bool {
        true
    }

    fn room(&mut self) -> Option<&mut [u8]> {
        self.channel.room()
    }

    fn commit(&mut self, len: usize) {
        self.channel.commit(Kind::Send, self.tag, len);
    }

    /// Answers all that the new process has asked, so that none of its own frames ends with us.
    fn close(&mut self, worker: &mut dyn LocalWorker) {
        self.channel.refuse_more();
        while self.read_message(worker).is_some() {}
    }
}
