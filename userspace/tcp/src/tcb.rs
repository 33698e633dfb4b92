//! The transmission control block: all that a connection remembers (RFC 9293 §3.3.1).

pub(crate) mod application;
pub(crate) mod conn;
pub(crate) mod output;

mod acks;
mod building;
mod delivery;
mod fast_open;
mod input;
mod memory;
mod offload;
mod opening;
mod path_mtu;
mod predicted;
mod receiver;
mod route;
mod selection;
mod sender;
mod timeouts;
mod user;

use std::sync::Arc;

use shunt_wire::{FlowKey, Hop, Seq};

use self::receiver::Receiver;
use self::sender::Sender;
use crate::congestion::Path;
use crate::context::Context;
use crate::handshake::TimestampClock;
use crate::negotiation::{Negotiated, initial_receive_buffer};
use crate::{CloseReason, ConnId, Instant, ListenerId, SocketOptions, SoftError, State};

/// No routing epoch.
const UNROUTED: u32 = u32::MAX;

/// Four cache lines, which live as long as the connection. A flight and a receive queue come from
/// pools while they are in use.
#[repr(align(256))]
pub(crate) struct Tcb {
    pub flow: FlowKey,
    pub id: ConnId,
    pub state: State,
    pub negotiated: Negotiated,
    pub sender: Sender,
    pub receiver: Receiver,
    pub options: Arc<SocketOptions>,
    /// Set for a passive open (RFC 9293 MUST-11).
    pub listener: Option<ListenerId>,
    pub hop: Hop,
    route_mtu: u16,
    pub clock: TimestampClock,
    pub user: UserState,
    pub bookkeeping: Bookkeeping,
    last_heard: Instant,
    keepalive_probes: u8,
    /// On the timestamp clock.
    next_challenge: u32,
    /// In seconds; zero while the path's MTU is the link's.
    retry_mtu_at: u32,
    retransmissions: u32,
}

const _: () = assert!(size_of::<Tcb>() == 256);

/// What the application has asked for and been told.
pub(crate) struct UserState {
    /// The application's timer; once released, the limit on FIN-WAIT-2.
    pub timer: Instant,
    /// Callbacks that are due, as bits.
    pub due: u8,
    pub wants_writable: bool,
    pub in_backlog: bool,
    pub released: bool,
    pub notified_closed: bool,
    /// Set once the state is CLOSED or TIME-WAIT.
    pub close_reason: Option<CloseReason>,
    soft_error: Option<SoftError>,
}

impl UserState {
    pub const CONNECTED: u8 = 1;
    pub const DATA: u8 = 2;
    pub const END_OF_STREAM: u8 = 4;
    pub const TIMER: u8 = 8;
    pub const URGENT: u8 = 16;
}

/// Where the engine has put this TCB.
pub(crate) struct Bookkeeping {
    /// When its timer in the wheel expires. Never later than its first deadline, but often
    /// earlier: moving a deadline back costs nothing.
    pub wakes_at: Instant,
    /// The routing epoch in which its hop was looked up.
    routed_in: u32,
    pub in_table: bool,
    pub queued: bool,
    pub vacant: bool,
}

impl Tcb {
    /// A TCB in SYN-SENT whose SYN has not left yet.
    #[inline]
    pub fn new(
        id: ConnId,
        flow: FlowKey,
        iss: Seq,
        negotiated: Negotiated,
        options: Arc<SocketOptions>,
        cx: &Context,
    ) -> Self {
        Self {
            flow,
            id,
            state: State::SynSent,
            negotiated,
            sender: Sender::new(iss, Path::new(negotiated.mss(&flow, cx.link.mtu))),
            receiver: Receiver::new(initial_receive_buffer(&options, &cx.config)),
            options,
            listener: None,
            hop: Hop::UNKNOWN,
            route_mtu: u16::MAX,
            clock: TimestampClock::default(),
            user: UserState {
                timer: Instant::NEVER,
                due: 0,
                wants_writable: false,
                in_backlog: false,
                released: false,
                notified_closed: false,
                close_reason: None,
                soft_error: None,
            },
            bookkeeping: Bookkeeping {
                wakes_at: Instant::NEVER,
                routed_in: UNROUTED,
                in_table: true,
                queued: false,
                vacant: false,
            },
            last_heard: cx.now,
            keepalive_probes: 0,
            next_challenge: cx.now_millis,
            retry_mtu_at: 0,
            retransmissions: 0,
        }
    }

    /// Enters CLOSED. The engine then takes the TCB out of its table.
    pub fn end(&mut self, reason: CloseReason) {
        self.state = State::Closed;
        self.user.close_reason = Some(reason);
    }

    fn enter_time_wait(&mut self) {
        self.state = State::TimeWait;
        self.user.close_reason = Some(CloseReason::Finished);
    }

    #[inline]
    pub fn prefetch(&self) {
        shunt_memory::prefetch(self);
        if let Some(flight) = &self.sender.flight {
            flight.prefetch();
        }
    }
}
