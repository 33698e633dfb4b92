//! Settings of an engine, a listener and a connection.

use std::time::Duration;

use shunt_wire::{Checksums, Envelope, FlowKey};

use crate::{ClientLimits, Md5Keys};

#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub enum SynCookies {
    /// Only while the half-open table is full.
    #[default]
    Auto,
    Always,
    Never,
}

#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub enum Congestion {
    #[default]
    Cubic,
    NewReno,
    Bbr,
}

#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub enum EcnMode {
    Off,
    /// Use ECN when a client asks for it.
    #[default]
    Accept,
    /// Also ask for it when connecting.
    Request,
}

/// Settings and limits of one engine, and so of one worker.
#[derive(Clone, Debug)]
pub struct Config {
    /// For passive opens, and separately for active ones.
    pub max_connections: u32,
    pub max_half_open: u32,
    /// Beyond this, a connection that ends skips TIME-WAIT.
    pub max_time_wait: u32,
    /// Enforced by way of [`Engine::set_client_table`](crate::Engine::set_client_table).
    pub clients: ClientLimits,
    /// Bytes of send and receive buffer over all connections.
    pub buffer_budget: usize,
    /// How far a connection's buffers may grow with its path.
    pub max_send_buffer: u32,
    pub max_receive_buffer: u32,
    /// Separate ranges that a connection holds beyond a gap.
    pub max_out_of_order_ranges: u32,
    /// RSTs a second in answer to segments of no connection.
    pub max_resets_per_second: u32,
    /// The least time between a connection's challenge ACKs (RFC 5961 §7).
    pub challenge_ack_interval: Duration,

    pub syn_cookies: SynCookies,
    pub syn_retries: u8,
    pub syn_ack_retries: u8,
    /// How long unacknowledged data is retried, unless the connection has a user timeout.
    pub retransmit_timeout: Duration,
    /// The same for a released connection, even if its peer answers with a closed window.
    pub orphan_timeout: Duration,
    /// How long a released connection waits for the peer's FIN.
    pub fin_wait_2_timeout: Duration,
    /// Twice the maximum segment lifetime.
    pub time_wait: Duration,
    /// Silence after start (RFC 9293 §3.4.2).
    pub quiet_time: Duration,
    /// How long a first segment waits for its route, before it goes to the source of the peer's frame.
    pub route_timeout: Duration,

    pub window_scaling: bool,
    pub timestamps: bool,
    pub sack: bool,
    /// BBR paces whatever this says.
    pub pacing: bool,
    /// So much of each reply leaves as fast as the window allows, since pacing would only delay
    /// the last byte of a short one. Not under BBR.
    pub unpaced_bytes: u32,
    pub ecn: EcnMode,
    pub md5_keys: Md5Keys,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_connections: 1 << 20,
            max_half_open: 1 << 14,
            max_time_wait: 1 << 18,
            clients: ClientLimits::default(),
            buffer_budget: 1 << 30,
            max_send_buffer: 8 << 20,
            max_receive_buffer: 6 << 20,
            max_out_of_order_ranges: 512,
            max_resets_per_second: 50_000,
            challenge_ack_interval: Duration::from_millis(100),
            syn_cookies: SynCookies::Auto,
            syn_retries: 7,
            syn_ack_retries: 5,
            retransmit_timeout: Duration::from_secs(900),
            orphan_timeout: Duration::from_secs(120),
            fin_wait_2_timeout: Duration::from_secs(60),
            time_wait: Duration::from_secs(60),
            quiet_time: Duration::ZERO,
            route_timeout: Duration::from_millis(200),
            window_scaling: true,
            timestamps: true,
            sack: true,
            pacing: true,
            unpaced_bytes: 256 << 10,
            ecn: EcnMode::Accept,
            md5_keys: Md5Keys::default(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Keepalive {
    pub idle: Duration,
    pub interval: Duration,
    pub probes: u8,
}

impl Default for Keepalive {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(7200),
            interval: Duration::from_secs(75),
            probes: 9,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct SocketOptions {
    /// False turns Nagle's algorithm on.
    pub nodelay: bool,
    pub keepalive: Option<Keepalive>,
    /// How long queued data or a SYN may go unacknowledged (RFC 9293 §3.8.3).
    pub user_timeout: Option<Duration>,
    /// A fixed size, in place of one that grows with the path.
    pub send_buffer: Option<u32>,
    pub receive_buffer: Option<u32>,
    /// A cap on the MSS in both directions. Read when the connection opens.
    pub max_segment: Option<u16>,
    pub congestion: Congestion,
    pub dscp: u8,
    /// `None` for the link's.
    pub hop_limit: Option<u8>,
    /// RFC 7413, for a listener or an active open.
    pub fast_open: bool,
    /// A listener's Fast Opens that have not finished their handshake (RFC 7413 §5.1).
    pub max_pending_fast_opens: u16,
}

impl Default for SocketOptions {
    fn default() -> Self {
        Self {
            nodelay: true,
            keepalive: None,
            user_timeout: None,
            send_buffer: None,
            receive_buffer: None,
            max_segment: None,
            congestion: Congestion::Cubic,
            dscp: 0,
            hop_limit: None,
            fast_open: false,
            max_pending_fast_opens: 256,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct ListenOptions {
    /// Connections that may wait for [`Conn::accept`](crate::Conn::accept).
    pub backlog: u32,
    pub socket: SocketOptions,
}

impl Default for ListenOptions {
    fn default() -> Self {
        Self {
            backlog: 4096,
            socket: SocketOptions::default(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct LinkProperties {
    pub mac: [u8; 6],
    pub mtu: u16,
    pub checksums: Checksums,
    /// The default TTL for IPv4, and the default hop limit for IPv6.
    pub hop_limits: [u8; 2],
}

impl LinkProperties {
    #[inline(always)]
    pub(crate) fn hop_limit(&self, chosen: Option<u8>, flow: &FlowKey) -> u8 {
        let [v4, v6] = self.hop_limits;
        chosen.unwrap_or(if flow.is_v4() { v4 } else { v6 })
    }
}

impl Default for LinkProperties {
    fn default() -> Self {
        Self {
            mac: [0; 6],
            mtu: 1500,
            checksums: Checksums::Verify,
            hop_limits: [Envelope::DEFAULT_HOP_LIMIT; 2],
        }
    }
}
