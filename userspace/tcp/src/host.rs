//! What the engine asks of the program around it.

use shunt_wire::{FlowKey, LargeSegment, SynOptions};

use crate::negotiation::MIN_MSS;

/// The way to a peer.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Route {
    Known {
        /// On `None` the last known hop is used, which at first is the source of the peer's frame.
        next_hop: Option<[u8; 6]>,
        /// `u16::MAX` for the link's.
        mtu: u16,
        /// The MSS to announce, in place of the one that `mtu` gives.
        advertised_mss: Option<u16>,
    },
    /// The answer is on its way, and the routing epoch changes when it is in.
    Pending,
    Unreachable,
}

impl Route {
    /// By way of `next_hop`, at the link's MTU.
    pub const fn via(next_hop: [u8; 6]) -> Self {
        Self::Known {
            next_hop: Some(next_hop),
            mtu: u16::MAX,
            advertised_mss: None,
        }
    }

    /// Lowers the MSS that a SYN or SYN-ACK announces to what the route allows.
    #[inline]
    pub(crate) fn limit(self, offer: &mut SynOptions, flow: &FlowKey) {
        if let Self::Known {
            mtu,
            advertised_mss,
            ..
        } = self
        {
            let most = advertised_mss.unwrap_or(mtu.saturating_sub(flow.header_overhead()));
            offer.mss = offer.mss.map(|mss| mss.min(most.max(MIN_MSS)));
        }
    }
}

/// What became of a segment that was given to [`Egress::offload`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Offload {
    Sent,
    /// There will be room for it shortly.
    Full,
    /// Its bytes must go as ordinary frames.
    Refused,
}

/// Where frames go.
pub trait Egress {
    /// Changes whenever routes or neighbours did.
    fn routing_epoch(&self) -> u16;

    /// Asked once per connection and epoch, and for each SYN and stateless reply. An active open
    /// that has no next hop asks again shortly.
    fn route(&mut self, flow: &FlowKey) -> Route;

    /// Room for the MTU and a tagged Ethernet header. On `None` the engine keeps its work.
    fn frame(&mut self) -> Option<&mut [u8]>;

    /// As [`Self::frame`], for a frame of at most `len` bytes.
    #[inline(always)]
    fn frame_for(&mut self, _len: usize) -> Option<&mut [u8]> {
        self.frame()
    }

    /// Sends the first `len` bytes of the last frame.
    fn commit(&mut self, len: usize);

    /// Whether [`Self::commit`] has the TCP checksum computed, whatever the frame says.
    fn offloads_checksums(&self) -> bool {
        false
    }

    /// Whether [`Self::offload`] is worth a try for a large segment.
    fn can_offload(&self) -> bool {
        false
    }

    /// Sends a segment by a second way, on which the device cuts it into frames. One that
    /// `follows_frames` must be refused unless all that were committed have left.
    fn offload<'t>(
        &mut self,
        _segment: &LargeSegment<'_>,
        _text: impl Iterator<Item = &'t [u8]> + Clone,
        _follows_frames: bool,
    ) -> Offload {
        Offload::Refused
    }

    /// Whether all that was offloaded has left, so that no frame can overtake it.
    fn has_sent_offloaded(&mut self) -> bool {
        true
    }
}

/// Which worker owns which flow.
pub trait Directory {
    /// Another worker that should get this flow's packets. Asked only after a local miss.
    fn owner(&self, flow: &FlowKey) -> Option<u8>;

    /// Makes the flow this worker's. False if it is taken or there is no room.
    fn claim(&mut self, flow: &FlowKey) -> bool;

    fn release(&mut self, flow: &FlowKey);
}

/// Who else answers SYNs with cookies under this engine's key. Epochs are Unix seconds over
/// [`EPOCH_SECONDS`](crate::cookie::EPOCH_SECONDS).
pub trait CookieSenders {
    /// This engine is about to send its first cookie of `epoch`.
    fn note_sent(&mut self, epoch: u64);

    /// Whether another worker or the XDP program may have sent a cookie of `epoch`. It may be
    /// slow: it is asked only about a cookie whose hash is right, and a yes is remembered.
    fn may_have_sent(&mut self, epoch: u64) -> bool;

    /// Whether the XDP program answers every SYN just now. This must be quick.
    fn is_program_answering(&self) -> bool;
}
