//! The transmission control block: all that a connection remembers (RFC 9293 §3.3.1).

mod delivery;
mod handshake;
mod input;
mod output;
mod path_mtu;
mod predicted;
mod receiver;
mod sender;
mod timeouts;
mod user;

use std::sync::Arc;

use shunt_wire::{FlowKey, Hop, Segment, Seq, Timestamps};

pub(crate) use self::handshake::Handshake;
pub(crate) use self::output::Progress;
use self::receiver::Receiver;
pub(crate) use self::receiver::{Inbox, window_field};
pub(crate) use self::sender::Flight;
use self::sender::Sender;
use crate::congestion::Path;
use crate::context::Context;
use crate::negotiation::{Terms, initial_receive_buffer};
use crate::time::Micros;
use crate::{CloseReason, ConnId, Instant, ListenerId, SocketOptions, SoftError, State};

/// No routing epoch.
const UNROUTED: u32 = u32::MAX;

/// Four cache lines. Buffers and recovery state are borrowed from pools while in use.
#[repr(align(64))]
pub(crate) struct Tcb {
    pub flow: FlowKey,
    pub id: ConnId,
    pub state: State,
    pub terms: Terms,
    pub sender: Sender,
    pub receiver: Receiver,
    pub options: Arc<SocketOptions>,
    /// Set for a passive open (RFC 9293 MUST-11).
    pub listener: Option<ListenerId>,
    pub hop: Hop,
    /// The routing epoch in which `hop` was looked up.
    routed_in: u32,
    pub clock: TimestampClock,
    pub user: UserState,
    pub bookkeeping: Bookkeeping,
    /// Set once the state is CLOSED or TIME-WAIT.
    pub close_reason: Option<CloseReason>,
    soft_error: Option<SoftError>,
    last_heard: Instant,
    keepalive_probes: u8,
    /// On the timestamp clock.
    next_challenge: u32,
    /// In seconds; zero while the path's MTU is the link's.
    retry_mtu_at: u32,
    retransmissions: u32,
}

const _: () = assert!(size_of::<Tcb>() == 256);

/// RFC 7323's state.
#[derive(Clone, Copy, Default)]
pub(crate) struct TimestampClock {
    /// Added to the engine's clock.
    pub offset: u32,
    /// TS.Recent.
    pub recent: u32,
}

impl TimestampClock {
    /// How long ago we sent the timestamp that `segment` echoes (RFC 7323 §4.1), if that is
    /// no more than `limit`.
    pub fn age_of_echo(
        &self,
        segment: &Segment<'_>,
        limit: Micros,
        cx: &Context,
    ) -> Option<Micros> {
        let echo = segment.header.timestamps?.echo;
        cx.age_of(echo.wrapping_sub(self.offset), limit)
    }

    #[inline]
    pub fn stamp(&self, terms: &Terms, cx: &Context) -> Option<Timestamps> {
        terms.timestamps.then_some(self.read(cx))
    }

    #[inline]
    pub fn read(&self, cx: &Context) -> Timestamps {
        Timestamps {
            value: cx.now_millis.wrapping_add(self.offset),
            echo: self.recent,
        }
    }
}

/// What the application has asked for and been told.
pub(crate) struct UserState {
    /// The application's timer; once released, the limit on FIN-WAIT-2.
    pub timer: Instant,
    /// Callbacks that are due, as bits.
    pub due: u8,
    pub wants_writable: bool,
    pub in_backlog: bool,
    pub released: bool,
    pub told_closed: bool,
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
        terms: Terms,
        options: Arc<SocketOptions>,
        cx: &Context,
    ) -> Self {
        Self {
            flow,
            id,
            state: State::SynSent,
            terms,
            sender: Sender::new(
                iss,
                Path::new(path_mtu::mss_for(cx.link.mtu, &flow, &terms)),
            ),
            receiver: Receiver::new(initial_receive_buffer(&options, &cx.config)),
            options,
            listener: None,
            hop: Hop::UNKNOWN,
            routed_in: UNROUTED,
            clock: TimestampClock::default(),
            user: UserState {
                timer: Instant::NEVER,
                due: 0,
                wants_writable: false,
                in_backlog: false,
                released: false,
                told_closed: false,
            },
            bookkeeping: Bookkeeping {
                wakes_at: Instant::NEVER,
                in_table: true,
                queued: false,
                vacant: false,
            },
            close_reason: None,
            soft_error: None,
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
        self.close_reason = Some(reason);
    }

    fn enter_time_wait(&mut self) {
        self.state = State::TimeWait;
        self.close_reason = Some(CloseReason::Finished);
    }

    #[inline]
    pub fn prefetch(&self) {
        shunt_memory::prefetch(self);
        if let Some(flight) = &self.sender.flight {
            flight.prefetch();
        }
    }
}
