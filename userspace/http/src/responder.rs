//! The events of a connection, its timer and its closing.

use crate::exchange::{Exchange, Stop};
use crate::head::{self, Persistence};
use crate::reply::{PLAINTEXT_RUN, Refusal, Renderer, Reply};
use crate::session::{Phase, Session, Wait};
use crate::{Counters, Limits, MIN_ROOM, Transport};

/// Answers the requests of all of one worker's connections.
pub struct Responder {
    limits: Limits,
    renderer: Renderer,
    counters: Counters,
    draining: bool,
}

impl Responder {
    /// A responder whose clock is yet to be [set](Self::set_clock).
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            renderer: Renderer::new(),
            counters: Counters::default(),
            draining: false,
        }
    }

    /// Sets the time for the Date field. Within the same second this is one comparison.
    #[inline]
    pub fn set_clock(&mut self, unix_seconds: u64) {
        self.renderer.set_clock(unix_seconds);
    }

    /// What this responder has done.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// A client has connected.
    pub fn connected(&mut self, session: &mut Session, transport: &mut impl Transport) {
        *session = Session::default();
        self.start_waiting(session, transport, Wait::NextRequest);
    }

    /// Input has arrived. Returns how much was consumed.
    ///
    /// The rest must be offered again, followed by whatever came since, when more arrives and
    /// after [`writable`](Self::writable).
    #[inline]
    pub fn data(
        &mut self,
        session: &mut Session,
        transport: &mut impl Transport,
        input: &[u8],
    ) -> usize {
        let between_requests = session.phase == Phase::Head && session.wait == Wait::NextRequest;
        let mut rest = input;
        if between_requests && !self.draining {
            rest = self.answer_predicted(transport, input);
            if rest.len() < input.len() {
                session.searched = 0;
                transport.set_timeout(self.limits.idle);
            }
        }
        if !rest.is_empty() {
            rest = &rest[self.advance(session, transport, rest)..];
        }
        input.len() - rest.len()
    }

    /// Answers a run of plain requests with few writes, and returns what follows them.
    #[inline]
    fn answer_predicted<'a>(
        &mut self,
        transport: &mut impl Transport,
        mut input: &'a [u8],
    ) -> &'a [u8] {
        let reply_len = self.renderer.plaintext(1).len();
        loop {
            let room = transport.room();
            let mut count = 0;
            while count < PLAINTEXT_RUN
                && count * reply_len + MIN_ROOM <= room
                && let Some(len) = head::predict(input)
            {
                input = &input[len..];
                count += 1;
            }
            if count > 0 {
                transport.write(self.renderer.plaintext(count));
                self.counters.requests += count as u64;
            }
            if count < PLAINTEXT_RUN {
                return input;
            }
        }
    }

    /// There is room again, as [`Transport::want_writable`] asked.
    pub fn writable(&mut self, session: &mut Session, transport: &mut impl Transport) {
        if session.wait == Wait::Room {
            self.advance(session, transport, &[]);
        }
    }

    /// The client will send no more.
    ///
    /// While the responder waits for room with input unconsumed, this must be held back.
    pub fn end_of_stream(&mut self, session: &mut Session, transport: &mut impl Transport) {
        session.input_ended = true;
        if session.wait != Wait::Room {
            self.end_without_input(session, transport, session.wait);
        }
    }

    /// The time given to [`Transport::set_timeout`] has passed.
    pub fn timer(&mut self, session: &mut Session, transport: &mut impl Transport) {
        match session.wait {
            _ if session.phase == Phase::Closed => {}
            Wait::NextRequest => {
                self.counters.idle_timeouts += 1;
                self.close_once_delivered(session, transport);
            }
            Wait::RestOfHead | Wait::Body => self.refuse(session, transport, Refusal::Timeout),
            Wait::Linger => self.close_once_delivered(session, transport),
            Wait::Delivery if transport.queued() == 0 => {
                self.close_once_delivered(session, transport);
            }
            Wait::Room | Wait::Delivery if queued(transport) < session.queued => {
                self.start_waiting(session, transport, session.wait);
            }
            Wait::Room | Wait::Delivery => {
                self.counters.stalled_readers += 1;
                session.phase = Phase::Closed;
                transport.abort();
            }
        }
    }

    /// Makes every reply from now on the last of its connection.
    ///
    /// Follow it with [`drain`](Self::drain) for each connection.
    pub fn start_draining(&mut self) {
        self.draining = true;
    }

    /// Closes the connection if it is between requests.
    pub fn drain(&mut self, session: &mut Session, transport: &mut impl Transport) {
        if session.phase == Phase::Head && session.wait == Wait::NextRequest {
            self.linger(session, transport);
        }
    }

    /// Takes every step that `input` and the room allow. Returns how much was consumed.
    #[inline(never)]
    fn advance(
        &mut self,
        session: &mut Session,
        transport: &mut impl Transport,
        input: &[u8],
    ) -> usize {
        if matches!(session.phase, Phase::Closing | Phase::Closed) {
            return input.len();
        }
        let mut exchange = Exchange {
            session,
            transport,
            renderer: &mut self.renderer,
            counters: &mut self.counters,
            draining: self.draining,
            input,
            progressed: false,
        };
        let stop = exchange.run();
        let (unconsumed, progressed) = (exchange.input.len(), exchange.progressed);
        match stop {
            Stop::Finished => self.linger(session, transport),
            Stop::Refuse(refusal) => self.refuse(session, transport, refusal),
            Stop::Wait(wait) if wait != Wait::Room && session.input_ended => {
                self.end_without_input(session, transport, wait);
            }
            Stop::Wait(wait) => {
                if wait == Wait::Room {
                    transport.want_writable();
                }
                // Bytes that complete nothing do not buy a client more time.
                if progressed || wait != session.wait {
                    self.start_waiting(session, transport, wait);
                }
                return input.len() - unconsumed;
            }
        }
        input.len()
    }

    fn start_waiting(&self, session: &mut Session, transport: &mut impl Transport, wait: Wait) {
        session.wait = wait;
        if matches!(wait, Wait::Room | Wait::Delivery) {
            session.queued = queued(transport);
        }
        transport.set_timeout(match wait {
            Wait::NextRequest => self.limits.idle,
            Wait::RestOfHead => self.limits.head,
            Wait::Body | Wait::Room | Wait::Delivery => self.limits.stall,
            Wait::Linger => self.limits.linger,
        });
    }

    /// The input that `wait` is for will never come.
    fn end_without_input(
        &mut self,
        session: &mut Session,
        transport: &mut impl Transport,
        wait: Wait,
    ) {
        match wait {
            _ if session.phase == Phase::Closed => {}
            Wait::RestOfHead | Wait::Body => self.refuse(session, transport, Refusal::BadRequest),
            _ => self.close_once_delivered(session, transport),
        }
    }

    fn refuse(&mut self, session: &mut Session, transport: &mut impl Transport, refusal: Refusal) {
        *match refusal {
            Refusal::Timeout if session.phase == Phase::Head => &mut self.counters.head_timeouts,
            Refusal::Timeout => &mut self.counters.body_timeouts,
            Refusal::TargetTooLong | Refusal::FieldsTooLarge => &mut self.counters.oversized,
            _ => &mut self.counters.malformed,
        } += 1;
        let reply = Reply::refusing(refusal);
        let reply = self
            .renderer
            .render(&reply, Persistence::Close, session.omit_body);
        // In the middle of an echo, the missing end of the body tells the client.
        if !session.replying && reply.len() <= transport.room() {
            transport.write(reply);
        }
        self.linger(session, transport);
    }

    /// Sends FIN but goes on reading, because input to a closed connection draws a reset, which
    /// can destroy the last reply before the client has read it (RFC 9112 §9.6).
    fn linger(&self, session: &mut Session, transport: &mut impl Transport) {
        session.phase = Phase::Closing;
        transport.shutdown();
        self.start_waiting(session, transport, Wait::Linger);
    }

    /// Keeps a connection with undelivered bytes, so that the limit on stalled readers still holds.
    fn close_once_delivered(&self, session: &mut Session, transport: &mut impl Transport) {
        if transport.queued() == 0 {
            session.phase = Phase::Closed;
            transport.close();
            return;
        }
        if session.phase != Phase::Closing {
            session.phase = Phase::Closing;
            transport.shutdown();
        }
        self.start_waiting(session, transport, Wait::Delivery);
    }
}

fn queued(transport: &impl Transport) -> u32 {
    u32::try_from(transport.queued()).unwrap_or(u32::MAX)
}
