//! Where an engine's frames go when there is no NIC.

use shunt_tcp::{Application, Egress, Engine, Instant, Offload, Route};
use shunt_wire::{FlowKey, LargeSegment, MAX_LINK_HEADER};

pub(crate) struct MemoryEgress {
    pub frames: Vec<Vec<u8>>,
    /// How many more frames the transmit ring takes.
    pub allowance: usize,
    /// Whether it takes large segments, each in the place of one frame.
    pub offloads: bool,
    next_hop: [u8; 6],
    room: Vec<u8>,
}

impl MemoryEgress {
    pub(crate) fn new(next_hop: [u8; 6], mtu: u16) -> Self {
        let mut egress = Self {
            frames: Vec::new(),
            allowance: usize::MAX,
            offloads: false,
            next_hop,
            room: Vec::new(),
        };
        egress.set_mtu(mtu);
        egress
    }

    /// The room is no more than was promised, so that an overrun panics.
    pub(crate) fn set_mtu(&mut self, mtu: u16) {
        self.room.resize(usize::from(mtu) + MAX_LINK_HEADER, 0);
    }

    /// Polls until the engine has nothing to do at `now`, or the ring is full.
    pub(crate) fn settle(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        application: &mut impl Application,
    ) -> Result<(), &'static str> {
        const MAX_POLLS: usize = 10_000;
        for _ in 0..MAX_POLLS {
            engine.poll(now, application, self);
            if self.allowance == 0 || engine.next_deadline().is_none_or(|at| at > now) {
                return Ok(());
            }
        }
        Err("the engine spins: its deadline stays in the past")
    }
}

impl Egress for MemoryEgress {
    fn routing_epoch(&self) -> u16 {
        1
    }

    fn route(&mut self, _: &FlowKey) -> Route {
        Route::via(self.next_hop)
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        (self.allowance > 0).then_some(&mut self.room[..])
    }

    fn commit(&mut self, len: usize) {
        self.allowance -= 1;
        self.frames.push(self.room[..len].to_vec());
    }

    fn can_offload(&self) -> bool {
        self.offloads
    }

    fn offload<'t>(
        &mut self,
        segment: &LargeSegment<'_>,
        text: impl Iterator<Item = &'t [u8]> + Clone,
        _: bool,
    ) -> Offload {
        if self.allowance == 0 {
            return Offload::Full;
        }
        self.allowance -= 1;
        segment.cut(text, |frame| {
            self.room[..frame.len()].copy_from_slice(frame);
            self.frames.push(frame.to_vec());
        });
        Offload::Sent
    }
}
