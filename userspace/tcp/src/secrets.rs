//! Values that a remote host must not be able to predict.

use shunt_wire::{FastOpenCookie, FlowKey, Seq};
use siphasher::sip::SipHasher24;

use crate::Instant;

/// Keys from the operating system. All workers share `cookie` and `isn`.
#[derive(Clone)]
pub struct Secrets {
    /// For SYN cookies, Fast Open cookies and timestamp offsets.
    pub cookie: [u8; 16],
    /// For initial sequence numbers.
    pub isn: [u8; 16],
    /// For the flow table's hash.
    pub table: [u8; 16],
}

/// Inputs of one key differ in length, which keeps its uses apart.
pub(crate) fn keyed_hash(key: &[u8; 16], input: &[u8]) -> u64 {
    SipHasher24::new_with_key(key).hash(input)
}

impl Secrets {
    /// Predictable keys, for runs that must repeat.
    pub fn from_seed(seed: u64) -> Self {
        let key = |purpose: u128| (purpose << 64 | u128::from(seed)).to_le_bytes();
        Self {
            cookie: key(1),
            isn: key(2),
            table: key(3),
        }
    }

    /// RFC 6528 §3: a clock that ticks every 4 µs, plus a keyed hash of the flow.
    pub(crate) fn initial_sequence(&self, flow: &FlowKey, now: Instant) -> Seq {
        let bytes = flow.to_bytes();
        // Hashing an IPv4 flow's padding would take as long again.
        let hash = if flow.is_v4() {
            let ports = [bytes[32], bytes[33], bytes[34], bytes[35]];
            keyed_hash(
                &self.isn,
                [flow.local.v4_octets(), flow.remote.v4_octets(), ports].as_flattened(),
            )
        } else {
            keyed_hash(&self.isn, &bytes)
        };
        Seq(hash as u32) + (now.as_micros() / 4) as u32
    }

    /// RFC 7413 §4.1.2.
    pub(crate) fn fast_open_cookie(&self, flow: &FlowKey) -> FastOpenCookie {
        keyed_hash(&self.cookie, &flow.to_bytes()[..32])
            .to_le_bytes()
            .into_iter()
            .collect()
    }
}
