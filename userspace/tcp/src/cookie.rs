//! SYN cookies (RFC 4987 §3.6). The XDP program makes the same ones.
//!
//! | Bits | Hold |
//! |---|---|
//! | 31 | the epoch's parity |
//! | 30 | SACK permitted |
//! | 29-26 | the window scale, 15 for none |
//! | 25-23 | an index into [`MSS_TABLE`] |
//! | 22-0 | SipHash-2-4 of the flow, the client's ISN and bits 30-23, under the epoch's key |
//!
//! That word is then multiplied by an odd constant. Otherwise one client's cookies would all lie
//! within 8 MiB, and a late segment of one connection could land in the window of the next.

use shunt_wire::{FlowKey, Seq, SynOptions};

use crate::negotiation::{MAX_WINDOW_SCALE, MIN_MSS, default_mss};
use crate::secrets::keyed_hash;
use crate::siphash::siphash;

/// Each epoch has a key of its own. A cookie is good until the end of the next epoch.
pub const EPOCH_SECONDS: u64 = 64;
/// An offer is rounded down to one of these.
pub const MSS_TABLE: [u16; 8] = [MIN_MSS, 536, 1200, 1300, 1400, 1440, 1460, 8960];
/// What a cookie's SYN-ACK offers. Fixed, since nothing remembers it.
pub const WINDOW_SCALE: u8 = 7;
pub const WINDOW: u16 = u16::MAX;

const NO_SCALE: u8 = 15;
const MAC_BITS: u32 = 23;
const SPREAD: u32 = 0x9e37_79b1;
const UNSPREAD: u32 = 0x0e8b_2f51;
const _: () = assert!(SPREAD.wrapping_mul(UNSPREAD) == 1);

pub fn epoch_key(master: &[u8; 16], epoch: u64) -> [u64; 2] {
    [0, 1].map(|half| keyed_hash(master, &(u128::from(epoch) << 64 | half).to_le_bytes()))
}

/// The key of [`timestamp_offset`]. It does not rotate: timestamps must keep rising.
pub fn timestamp_key(master: &[u8; 16]) -> [u64; 2] {
    [0, 1].map(|half| keyed_hash(master, &[half]))
}

/// What is added to Unix time in milliseconds to make a TSval (RFC 7323 §7.1), with or without
/// a cookie. The ports are left out, so timestamps rise from one connection to the next. A
/// cookie's ISN does not, and PAWS is what then keeps a late segment out of the next stream.
pub fn timestamp_offset(key: [u64; 2], flow: &FlowKey) -> u32 {
    siphash(key, [flow.local.0, flow.remote.0].as_flattened()) as u32
}

/// The ISN that answers a SYN.
pub fn make(key: [u64; 2], epoch: u64, flow: &FlowKey, client_isn: Seq, offer: &SynOptions) -> Seq {
    let mss = offer.mss.unwrap_or(default_mss(flow));
    let mss_index = MSS_TABLE
        .iter()
        .rposition(|&entry| entry <= mss)
        .unwrap_or(0) as u8;
    let scale = offer
        .window_scale
        .map_or(NO_SCALE, |shift| shift.min(MAX_WINDOW_SCALE));
    let options = mss_index | scale << 3 | u8::from(offer.sack_permitted) << 7;
    seal(key, epoch, flow, client_isn, options)
}

fn seal(key: [u64; 2], epoch: u64, flow: &FlowKey, client_isn: Seq, options: u8) -> Seq {
    let mut input = [0; 48];
    input[..36].copy_from_slice(&flow.to_bytes());
    input[36..40].copy_from_slice(&client_isn.0.to_be_bytes());
    input[40] = options;
    let mac = siphash(key, &input) as u32;
    let word = (epoch as u32) << 31 | u32::from(options) << MAC_BITS | mac & ((1 << MAC_BITS) - 1);
    Seq(word.wrapping_mul(SPREAD))
}

/// The keys of the epochs around the present.
pub(crate) struct CookieKeys {
    epoch: u64,
    /// The next epoch is there for hosts that share a key but whose clocks differ a little.
    previous_current_next: [[u64; 2]; 3],
}

impl CookieKeys {
    pub fn new(master: &[u8; 16], epoch: u64) -> Self {
        let epochs = [epoch.wrapping_sub(1), epoch, epoch + 1];
        Self {
            epoch,
            previous_current_next: epochs.map(|epoch| epoch_key(master, epoch)),
        }
    }

    pub fn rotate(&mut self, master: &[u8; 16], unix_seconds: u64) -> &Self {
        let epoch = unix_seconds / EPOCH_SECONDS;
        if epoch != self.epoch {
            *self = Self::new(master, epoch);
        }
        self
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn make(&self, flow: &FlowKey, client_isn: Seq, offer: &SynOptions) -> Seq {
        make(
            self.previous_current_next[1],
            self.epoch,
            flow,
            client_isn,
            offer,
        )
    }

    /// The epoch of `cookie` and the options of the SYN that it answered, if it is genuine and fresh.
    pub fn open(&self, flow: &FlowKey, client_isn: Seq, cookie: Seq) -> Option<(u64, SynOptions)> {
        let word = cookie.0.wrapping_mul(UNSPREAD);
        let options = (word >> MAC_BITS) as u8;
        let mut epochs = (0..)
            .map(|step| self.epoch.wrapping_add(step).wrapping_sub(1))
            .zip(self.previous_current_next);
        let (epoch, _) = epochs.find(|&(epoch, key)| {
            epoch as u32 & 1 == word >> 31 && seal(key, epoch, flow, client_isn, options) == cookie
        })?;
        let scale = options >> 3 & 0xf;
        let offer = SynOptions {
            mss: Some(MSS_TABLE[usize::from(options & 7)]),
            window_scale: (scale != NO_SCALE).then_some(scale),
            sack_permitted: options >> 7 == 1,
            fast_open: None,
        };
        Some((epoch, offer))
    }
}
