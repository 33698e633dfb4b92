//! What the engine tells about itself and its connections.

use std::time::Duration;

use shunt_wire::FlowKey;

/// Names a connection. An id is not reused, but its index is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct ConnId {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

impl ConnId {
    /// Small and dense, for keeping per-connection state in a vector.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct ListenerId(pub(crate) std::num::NonZeroU32);

/// RFC 9293 §3.3.2.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum State {
    Listen,
    SynSent,
    SynReceived,
    Established,
    FinWait1,
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    TimeWait,
    Closed,
}

impl State {
    #[inline]
    pub fn is_opening(self) -> bool {
        matches!(self, Self::SynSent | Self::SynReceived)
    }

    /// Whether a TCB has nothing more to send or receive.
    #[inline]
    pub(crate) fn is_over(self) -> bool {
        matches!(self, Self::TimeWait | Self::Closed)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the address and port are in use")]
    AddressInUse,
    #[error("a connection needs unicast addresses of one family, and ports other than zero")]
    InvalidAddress,
    #[error("the limit on connections is reached")]
    TooManyConnections,
    #[error("the quiet time after start has not passed")]
    QuietTime,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum CloseReason {
    /// Both sides sent FIN, and ours was acknowledged.
    Finished,
    Reset,
    Refused,
    TimedOut,
    /// No next hop was found, or ICMP said so during the handshake.
    Unreachable,
    /// The host found no route for an active open.
    NoRoute,
    /// The host found no source address or port for an active open.
    NoSource,
    /// This side reset the connection.
    Aborted,
    /// This side reset the connection to free its buffers. Unread bytes are gone.
    Evicted,
}

/// An error that has not ended the connection (RFC 9293 §3.9.1.8). Progress clears it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum SoftError {
    Unreachable,
    Refused,
    /// Three timeouts in a row: threshold R1 of RFC 9293 §3.8.3.
    Retransmitting,
}

/// What the sender is doing about congestion.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub enum Phase {
    #[default]
    Open,
    /// Slowing down after an ECN mark, with nothing to repair.
    Reducing,
    FastRecovery,
    /// Sending everything again, after a timeout or a smaller MTU.
    Resending,
}

/// The STATUS call (RFC 9293 §3.9.1.5). Sizes are in bytes.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct Status {
    pub flow: FlowKey,
    pub state: State,
    pub rtt: Option<Duration>,
    pub rtt_variation: Duration,
    pub rto: Duration,
    /// Payload of a full segment, after timestamps.
    pub mss: u32,
    pub congestion_window: u32,
    pub slow_start_threshold: Option<u32>,
    pub phase: Phase,
    pub send_window: u32,
    pub receive_window: u32,
    /// Written and not yet acknowledged.
    pub send_queue: u32,
    /// Sent and not yet acknowledged.
    pub in_flight: u32,
    /// The parts of `in_flight` that have arrived, and that wait to be sent again.
    pub sacked: u32,
    pub lost: u32,
    /// The part that has been sent again, and has since neither arrived nor been lost.
    pub resent: u32,
    pub unread: u32,
    /// Received, and waiting for our ACK.
    pub unacknowledged: u32,
    /// Segments sent again over the connection's life.
    pub retransmissions: u32,
    pub sack: bool,
    pub timestamps: bool,
    pub ecn: bool,
    pub soft_error: Option<SoftError>,
    /// Only under BBR, while it has data to pace.
    pub model: Option<PathModel>,
}

/// What BBR holds about the path. Rates are in bytes a second.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct PathModel {
    pub state: &'static str,
    /// The highest recent rate, and what recent loss has left of it.
    pub max_bandwidth: f64,
    pub bandwidth: f64,
    pub min_rtt: Option<Duration>,
    /// The bounds that loss has put on the bytes in flight.
    pub inflight_longterm: Option<u32>,
    pub inflight_shortterm: Option<u32>,
}

/// A flow that has no TCB: it is half-open, or in TIME-WAIT.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct WaitingFlow {
    pub index: usize,
    pub flow: FlowKey,
    /// Until its SYN-ACK is repeated, or it ends.
    pub time_left: Duration,
    pub retries: u8,
}

/// What an engine holds. All zero once every connection is gone.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub struct Usage {
    pub connections: usize,
    pub half_open: usize,
    pub time_wait: usize,
    pub buffer_bytes: usize,
    pub timers: usize,
}
