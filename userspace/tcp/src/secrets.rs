//! Values that a remote host must not be able to predict.

use shunt_wire::{FastOpenCookie, FlowKey, Seq};

use crate::Instant;
use crate::siphash::siphash;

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
#[inline(always)]
pub(crate) fn keyed_hash(key: &[u8; 16], input: &[u8]) -> u64 {
    let key = u128::from_le_bytes(*key);
    siphash([key as u64, (key >> 64) as u64], input)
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
        let hash = flow.hash_with(
            #[inline(always)]
            |bytes| keyed_hash(&self.isn, bytes),
        );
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
