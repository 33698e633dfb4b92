//! What a connection can tell about itself.

use std::time::Duration;

/// The states of a connection (RFC 9293 §3.3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TcpState {
    /// We have sent a SYN.
    SynSent,
    /// Both sides have sent a SYN, and ours is not yet acknowledged.
    SynReceived,
    /// Data can flow both ways.
    Established,
    /// We have closed our side, and that is not yet acknowledged.
    FinWait1,
    /// We have closed our side, and the peer may still send.
    FinWait2,
    /// The peer has closed its side, and we may still send.
    CloseWait,
    /// Both sides closed at once, and our FIN is not yet acknowledged.
    Closing,
    /// We closed after the peer, and our FIN is not yet acknowledged.
    LastAck,
    /// Both sides have closed, and old segments are being given time to expire.
    TimeWait,
    /// The connection is over.
    Closed,
}

/// A snapshot of a connection, similar to what `ss -ti` shows for a kernel socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The TCP state.
    pub state: TcpState,
    /// The smoothed round-trip time, once there is a sample.
    pub rtt: Option<Duration>,
    /// How much the round-trip time varies.
    pub rtt_variation: Duration,
    /// The retransmission timeout.
    pub rto: Duration,
    /// The bytes of data in a full segment.
    pub mss: usize,
    /// The bytes that congestion control allows in flight.
    pub congestion_window: usize,
    /// The window, in bytes, at which slow start ends, once there is one.
    pub slow_start_threshold: Option<usize>,
    /// The bytes that the peer has room for.
    pub send_window: usize,
    /// The bytes that we have told the peer we have room for.
    pub receive_window: usize,
    /// Written by the application, sent or not, and not yet acknowledged.
    pub unacknowledged_bytes: usize,
    /// Received, and not yet taken by the application.
    pub unread_bytes: usize,
    /// Segments sent again, over the connection's life.
    pub retransmissions: u64,
    /// Whether both sides agreed to selective acknowledgements.
    pub sack: bool,
    /// Whether both sides agreed to timestamps.
    pub timestamps: bool,
    /// Whether both sides agreed to explicit congestion notification.
    pub ecn: bool,
}

impl Status {
    #[inline(always)]
    pub(crate) fn new(status: &shunt_tcp::Status) -> Self {
        use shunt_tcp::State;
        Self {
            state: match status.state {
                State::SynSent => TcpState::SynSent,
                State::SynReceived => TcpState::SynReceived,
                State::Established => TcpState::Established,
                State::FinWait1 => TcpState::FinWait1,
                State::FinWait2 => TcpState::FinWait2,
                State::CloseWait => TcpState::CloseWait,
                State::Closing => TcpState::Closing,
                State::LastAck => TcpState::LastAck,
                State::TimeWait => TcpState::TimeWait,
                // Only a listener is in LISTEN.
                State::Closed | State::Listen => TcpState::Closed,
            },
            rtt: status.rtt,
            rtt_variation: status.rtt_variation,
            rto: status.rto,
            mss: status.mss as usize,
            congestion_window: status.congestion_window as usize,
            slow_start_threshold: status.slow_start_threshold.map(|bytes| bytes as usize),
            send_window: status.send_window as usize,
            receive_window: status.receive_window as usize,
            unacknowledged_bytes: status.send_queue as usize,
            unread_bytes: status.unread as usize,
            retransmissions: status.retransmissions.into(),
            sack: status.sack,
            timestamps: status.timestamps,
            ecn: status.ecn,
        }
    }
}

#[cfg(feature = "tokio")]
impl Status {
    /// From what a daemon has told.
    pub(crate) fn from_info(info: &shunt_ipc::inspect::ConnectionInfo) -> Self {
        use shunt_ipc::inspect::State;
        let details = &info.details;
        Self {
            state: match info.state {
                State::SynSent => TcpState::SynSent,
                State::SynRecv => TcpState::SynReceived,
                State::Established => TcpState::Established,
                State::FinWait1 => TcpState::FinWait1,
                State::FinWait2 => TcpState::FinWait2,
                State::CloseWait => TcpState::CloseWait,
                State::Closing => TcpState::Closing,
                State::LastAck => TcpState::LastAck,
                State::TimeWait => TcpState::TimeWait,
                State::Closed => TcpState::Closed,
            },
            rtt: details.rtt_us.map(Duration::from_micros),
            rtt_variation: Duration::from_micros(details.rtt_variation_us),
            rto: Duration::from_micros(details.rto_us),
            mss: details.mss,
            congestion_window: details.congestion_window,
            slow_start_threshold: details.slow_start_threshold,
            send_window: details.send_window,
            receive_window: details.receive_window,
            unacknowledged_bytes: details.unacknowledged_bytes,
            unread_bytes: details.unread_bytes,
            retransmissions: details.retransmissions,
            sack: details.sack,
            timestamps: details.timestamps,
            ecn: details.ecn,
        }
    }
}
