//! What each side offers in its SYN, and what the two then agree on.

use shunt_wire::{Flags, FlowKey, Segment, SynOptions, Timestamps, md5};

use crate::{Config, EcnMode, SocketOptions};

/// Leaves room for data beside 40 bytes of options, and bounds the cost of a tiny offer.
pub(crate) const MIN_MSS: u16 = 88;
/// RFC 7323 §2.3.
pub(crate) const MAX_WINDOW_SCALE: u8 = 14;

pub(crate) const MIN_BUFFER: u32 = 1024;
const MAX_BUFFER: u32 = 1 << 29;
const INITIAL_RECEIVE_BUFFER: u32 = 128 << 10;

/// RFC 9293 §3.7.1: the MSS of a peer that names none.
pub(crate) fn default_mss(flow: &FlowKey) -> u16 {
    if flow.is_v4() { 536 } else { 1220 }
}

#[inline]
pub(crate) fn usable_buffer(size: u32) -> u32 {
    size.clamp(MIN_BUFFER, MAX_BUFFER)
}

pub(crate) fn initial_receive_buffer(options: &SocketOptions, config: &Config) -> u32 {
    usable_buffer(
        options
            .receive_buffer
            .unwrap_or(INITIAL_RECEIVE_BUFFER.min(config.max_receive_buffer)),
    )
}

/// The window of a SYN, which is never scaled.
pub(crate) fn syn_window(options: &SocketOptions, config: &Config) -> u16 {
    initial_receive_buffer(options, config)
        .try_into()
        .unwrap_or(u16::MAX)
}

#[inline(always)]
pub(crate) fn window_field(window: u32, scale: u8) -> u16 {
    (window >> scale).min(u16::MAX.into()) as u16
}

/// The least shift that can express the largest window we may offer.
pub(crate) fn our_window_scale(options: &SocketOptions, config: &Config) -> u8 {
    let largest = usable_buffer(options.receive_buffer.unwrap_or(config.max_receive_buffer));
    (u32::BITS - (largest >> 16).leading_zeros()) as u8
}

/// The options in force on a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Negotiated {
    pub peer_mss: u16,
    pub send_scale: u8,
    pub receive_scale: u8,
    pub sack: bool,
    pub timestamps: bool,
    pub ecn: bool,
    /// [`SCALING`] and [`SIGNED`], in one byte because a TCB has no other to spare.
    flags: u8,
}

const SCALING: u8 = 1;
const SIGNED: u8 = 2;

fn flags(scaling: bool, signed: bool) -> u8 {
    (SCALING * u8::from(scaling)) | (SIGNED * u8::from(signed))
}

impl Negotiated {
    #[inline(always)]
    pub fn scaling(&self) -> bool {
        self.flags & SCALING != 0
    }

    /// Whether the peer has a TCP-MD5 key.
    #[inline(always)]
    pub fn signed(&self) -> bool {
        self.flags & SIGNED != 0
    }

    /// With every option that a cookie's SYN-ACK can have agreed to.
    pub fn with_cookie_options(self) -> Self {
        Self {
            sack: true,
            timestamps: true,
            flags: self.flags | SCALING,
            ..self
        }
    }

    /// What an active open proposes.
    pub fn proposed(flow: &FlowKey, options: &SocketOptions, config: &Config) -> Self {
        let acceptable = Self::acceptable(flow, options, config);
        Self {
            timestamps: config.timestamps && !acceptable.signed(),
            ecn: config.ecn == EcnMode::Request,
            ..acceptable
        }
    }

    /// What a listener is willing to use.
    pub fn acceptable(flow: &FlowKey, options: &SocketOptions, config: &Config) -> Self {
        Self {
            peer_mss: default_mss(flow),
            send_scale: 0,
            receive_scale: our_window_scale(options, config),
            sack: config.sack,
            timestamps: config.timestamps,
            ecn: config.ecn != EcnMode::Off,
            flags: flags(
                config.window_scaling,
                config.md5_keys.key_for(flow).is_some(),
            ),
        }
    }

    /// Keeps only what the peer's SYN or SYN-ACK offers too.
    #[inline(always)]
    pub fn agree(self, syn: &Segment<'_>, offer: &SynOptions, options: &SocketOptions) -> Self {
        let send_scale = offer.window_scale.filter(|_| self.scaling());
        let peer_mss = offer.mss.unwrap_or(default_mss(&syn.flow));
        // RFC 3168 §6.1.1: a SYN asks with both bits, and a SYN-ACK agrees with ECE alone.
        let ecn_setup = Flags::ECE | Flags::CWR.when(!syn.has(Flags::ACK));
        let sack = self.sack && offer.sack_permitted;
        Self {
            peer_mss: peer_mss
                .min(options.max_segment.unwrap_or(u16::MAX))
                .max(MIN_MSS),
            send_scale: send_scale.unwrap_or(0).min(MAX_WINDOW_SCALE),
            receive_scale: send_scale.map_or(0, |_| self.receive_scale),
            sack,
            // A signature and timestamps would leave no room for a SACK block.
            timestamps: self.timestamps
                && syn.header.timestamps.is_some()
                && !(self.signed() && sack),
            flags: flags(send_scale.is_some(), self.signed()),
            ecn: self.ecn && syn.header.flags & (Flags::ECE | Flags::CWR) == ecn_setup,
        }
    }

    /// The payload of a full segment (RFC 9293 §3.7.1).
    #[inline]
    pub fn mss(&self, flow: &FlowKey, mtu: u16) -> u32 {
        let mss = mtu
            .saturating_sub(flow.header_overhead())
            .min(self.peer_mss)
            .max(MIN_MSS);
        let signature = md5::SPACE * u16::from(self.signed());
        u32::from(mss - Timestamps::SPACE * u16::from(self.timestamps) - signature)
    }

    /// How many SACK blocks fit beside the other options.
    #[inline]
    pub fn sack_blocks(&self) -> usize {
        4 - usize::from(self.timestamps) - 2 * usize::from(self.signed())
    }

    /// RFC 3168 §6.1.1.
    pub fn syn_flags(&self, is_syn_ack: bool) -> Flags {
        let ecn = Flags::ECE | Flags::CWR.when(!is_syn_ack);
        Flags::SYN | Flags::ACK.when(is_syn_ack) | ecn.when(self.ecn)
    }

    /// The options of our SYN or SYN-ACK.
    pub fn syn_options(&self, flow: &FlowKey, options: &SocketOptions, mtu: u16) -> SynOptions {
        let link_mss = mtu - flow.header_overhead();
        SynOptions {
            mss: Some(
                link_mss
                    .min(options.max_segment.unwrap_or(u16::MAX))
                    .max(MIN_MSS),
            ),
            window_scale: self.scaling().then_some(self.receive_scale),
            sack_permitted: self.sack,
            fast_open: None,
        }
    }
}
