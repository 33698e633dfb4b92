//! The sending half: what lives as long as the connection, and the flight that it borrows.

use shunt_memory::ArenaBox;
use shunt_wire::{Seq, SeqRange};

use crate::SocketOptions;
use crate::congestion::Path;
use crate::context::Context;
use crate::flight::Flight;
use crate::recovery::Retained;

pub(crate) struct Sender {
    pub una: Seq,
    pub nxt: Seq,
    /// Just past the last byte written, which is where a FIN goes.
    pub end: Seq,
    pub fin_queued: bool,
    /// SND.WND, scaled.
    pub window: u32,
    pub max_window: u32,
    /// SND.WL1. SND.WL2 is not kept: it never passes SND.UNA, so its test always holds.
    pub window_seq: Seq,
    pub path: Path,
    /// Doublings of the timeout, which stand until an ACK can be timed (RFC 6298 §5).
    pub backoff: u8,
    pub flight: Option<ArenaBox<Flight>>,
    /// What the last flight left for the next.
    retained: Retained,
}

impl Sender {
    #[inline]
    pub fn new(iss: Seq, path: Path) -> Self {
        Self {
            una: iss,
            nxt: iss,
            end: iss + 1,
            fin_queued: false,
            window: 0,
            max_window: 0,
            window_seq: Seq(0),
            path,
            backoff: 0,
            flight: None,
            retained: Retained::default(),
        }
    }

    #[inline]
    pub fn outstanding(&self) -> SeqRange {
        SeqRange::new(self.una, self.nxt)
    }

    /// Bytes written and never sent.
    #[inline]
    pub fn unsent(&self) -> u32 {
        self.end.past(self.nxt)
    }

    #[inline]
    pub fn queued(&self) -> u32 {
        self.flight
            .as_ref()
            .map_or(0, |flight| flight.queue.len() as u32)
    }

    pub fn is_fin_acked(&self) -> bool {
        self.fin_queued && self.una == self.end + 1
    }

    /// The sequence number for a segment without data, which must lie in the peer's window
    /// even if that has shrunk.
    pub fn acceptable_seq(&self, scale: u8) -> Seq {
        // A peer may have refused a FIN that it had no window for.
        if self.window == 0 && self.una == self.end {
            return self.una;
        }
        let edge = self.una + self.window;
        // A scaled window is rounded down, and a FIN needs no window.
        let slack = (1 << scale) - 1 + u32::from(self.fin_queued && self.nxt == self.end + 1);
        if self.nxt.past(edge) <= slack {
            self.nxt
        } else {
            edge
        }
    }

    #[inline]
    pub fn set_window(&mut self, window: u32, seq: Seq) {
        self.window = window;
        self.max_window = self.max_window.max(window);
        self.window_seq = seq;
    }

    /// The flight, ready for more to send.
    #[inline(always)]
    pub fn ensure_flight(&mut self, options: &SocketOptions, cx: &mut Context) -> &mut Flight {
        let flight = match &mut self.flight {
            Some(flight) => flight,
            none => none.insert(borrow(self.retained, self.una, options, cx)),
        };
        if flight.queue.len() == 0 && self.una == self.nxt {
            flight.waiting_since = cx.now;
        }
        flight
    }

    /// Gives the flight back, and keeps what the next one needs of it.
    pub fn retire_flight(&mut self, cx: &mut Context) {
        if let Some(flight) = &self.flight {
            self.retained = flight.recovery.retire(&mut self.path);
        }
        self.release_flight(cx);
    }

    /// Gives back an idle flight if keeping it would change nothing: it has seen no loss, and the
    /// window has nothing to decay from. Says whether it did.
    #[inline]
    pub fn release_unchanged_flight(&mut self, cx: &mut Context) -> bool {
        let is_unchanged = self.path.cwnd <= self.path.initial_window()
            && self.path.ssthresh == u32::MAX
            && (self.flight.as_ref()).is_some_and(|flight| !flight.recovery.has_used_slow_path());
        if is_unchanged {
            self.release_flight(cx);
        }
        is_unchanged
    }

    pub fn release_flight(&mut self, cx: &mut Context) {
        if let Some(mut flight) = self.flight.take() {
            flight.reset(&mut cx.buffers);
            cx.flights.give(flight);
        }
    }
}

#[inline(never)]
fn borrow(
    retained: Retained,
    una: Seq,
    options: &SocketOptions,
    cx: &mut Context,
) -> ArenaBox<Flight> {
    let mut flight = cx.flights.take();
    flight.recovery.resume(retained, options.congestion, una);
    flight
}
