//! The events of a connection, its timer and its closing.

use std::time::{Duration, Instant};

use crate::counters::Counters;
use crate::exchange::{Exchange, Service, Stop};
use crate::files::{Files, Job, Outcome};
use crate::head::{self, Head};
use crate::limits::Limits;
use crate::message::{Persistence, Refusal};
use crate::reply::{RUN, Renderer};
use crate::route::Route;
use crate::session::{Phase, Session, Wait};
use crate::transport::{MIN_ROOM, Transport};

/// Between the closes of two idle connections when winding down. All at once, their FINs and the
/// answers would overflow the rings, and busy clients would lose packets too.
const CLOSING_INTERVAL: Duration = Duration::from_micros(25);

/// Answers the requests of all of one worker's connections.
pub struct Responder {
    limits: Limits,
    renderer: Renderer,
    counters: Counters,
    files: Option<Box<Files>>,
    service: Service,
    /// How much longer than the others the next idle connection gets when winding down.
    extra_idle_time: Duration,
}

impl Responder {
    /// A responder whose clock is yet to be [set](Self::set_clock).
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            renderer: Renderer::new(),
            counters: Counters::default(),
            files: None,
            service: Service::Open,
            extra_idle_time: Duration::ZERO,
        }
    }

    /// Also serves a folder, through a cache of this size. The transport's jobs read the folder.
    pub fn with_files(mut self, cache_bytes: usize) -> Self {
        self.files = Some(Box::new(Files::new(cache_bytes)));
        self
    }

    /// The memory that cached files take now.
    pub fn file_cache_bytes(&self) -> usize {
        self.files.as_ref().map_or(0, |files| files.cache.bytes())
    }

    /// A job has run. Follow this with [`writable`](Self::writable) for the connections that wait
    /// for it.
    pub fn job_done(&mut self, job: &Job, outcome: Outcome, now: Instant) {
        self.counters.file_reads += 1;
        if let Some(files) = &mut self.files {
            (files.cache).record(job, outcome, now, self.renderer.unix_seconds());
        }
    }

    /// Sets the time for the Date field, and tidies the cache. Call it once a second.
    pub fn set_clock(&mut self, unix_seconds: u64) {
        self.renderer.set_clock(unix_seconds);
        if let Some(files) = &mut self.files {
            files.cache.free_retired();
        }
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
        if !between_requests || self.service != Service::Open || self.files.is_some() {
            if session.wait == Wait::Disk {
                session.has_unconsumed = true;
                return 0;
            }
            return self.advance(session, transport, input, None);
        }
        let (len, unanswered) = self.answer_at_once(session, transport, input);
        if len == input.len() {
            return len;
        }
        match &unanswered {
            Some(head) if head.has_fixed_reply() && head.persistence == Persistence::Close => {
                self.answer_and_close(session, transport, head.route);
                input.len()
            }
            head => len + self.advance(session, transport, &input[len..], head.as_ref()),
        }
    }

    /// Answers the requests that need only a fixed reply. They leave nothing to remember, so they
    /// need no steps. Returns how much was consumed, and the next head if that was parsed.
    #[inline(always)]
    fn answer_at_once(
        &mut self,
        session: &mut Session,
        transport: &mut impl Transport,
        input: &[u8],
    ) -> (usize, Option<Head>) {
        let (mut rest, mut unanswered) = (input, None);
        let (mut route, mut count) = (Route::default(), 0);
        let mut room = transport.room();
        while room >= MIN_ROOM
            && let Ok(head) = head::read(rest)
        {
            if !head.has_fixed_reply() || head.persistence != Persistence::Implied {
                unanswered = Some(head);
                break;
            }
            if count > 0 && (head.route != route || count == RUN) {
                self.write_run(
                    transport,
                    route,
                    Persistence::Implied,
                    std::mem::take(&mut count),
                );
            }
            (route, count, rest) = (head.route, count + 1, &rest[head.len..]);
            if rest.is_empty() {
                break;
            }
            room -= self.renderer.run(route, Persistence::Implied).len() / RUN;
        }
        if count > 0 {
            self.write_run(transport, route, Persistence::Implied, count);
            session.searched = 0;
            transport.set_timeout(self.limits.idle);
        }
        (input.len() - rest.len(), unanswered)
    }

    #[inline(never)]
    fn answer_and_close(
        &mut self,
        session: &mut Session,
        transport: &mut impl Transport,
        route: Route,
    ) {
        self.write_run(transport, route, Persistence::Close, 1);
        self.linger(session, transport);
    }

    /// Answers `count` requests for the same route in one write.
    #[inline(always)]
    fn write_run(
        &mut self,
        transport: &mut impl Transport,
        route: Route,
        persistence: Persistence,
        count: usize,
    ) {
        let run = self.renderer.run(route, persistence);
        transport.write(&run[..run.len() / RUN * count]);
        self.counters.requests += count as u64;
        if route.is_unrouted() {
            self.counters.unrouted += count as u64;
        }
    }

    /// There is room again, as [`Transport::want_writable`] asked, or the awaited job is done.
    pub fn writable(&mut self, session: &mut Session, transport: &mut impl Transport) {
        if session.wait.is_for_output() {
            self.advance(session, transport, &[], None);
        }
    }

    /// The client will send no more.
    ///
    /// While the responder waits for room with input unconsumed, this must be held back.
    pub fn end_of_stream(&mut self, session: &mut Session, transport: &mut impl Transport) {
        session.input_ended = true;
        if !session.wait.is_for_output() {
            self.end_without_input(session, transport, session.wait);
        }
    }

    /// The time given to [`Transport::set_timeout`] has passed.
    pub fn timer(&mut self, session: &mut Session, transport: &mut impl Transport) {
        match session.wait {
            _ if session.phase == Phase::Closed => {}
            // A client that is still reading has had no reason to send its next request.
            Wait::NextRequest
                if self.service == Service::WindingDown && queued(transport) < session.queued =>
            {
                self.start_waiting(session, transport, Wait::NextRequest);
            }
            // A process that is about to exit need not wait for the client's FIN.
            Wait::NextRequest if self.service == Service::WindingDown => {
                self.close_once_delivered(session, transport);
            }
            Wait::NextRequest => {
                self.counters.idle_timeouts += 1;
                self.linger(session, transport);
            }
            Wait::RestOfHead | Wait::Body => self.refuse(session, transport, Refusal::Timeout),
            Wait::Disk => {
                self.counters.file_errors += 1;
                self.linger(session, transport);
            }
            Wait::Linger | Wait::Delivery if transport.queued() == 0 => {
                session.phase = Phase::Closed;
                transport.close_now();
            }
            Wait::Linger => self.start_waiting(session, transport, Wait::Delivery),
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

    /// Closes each connection as soon as it is between requests. A client that is sending its next
    /// request just then loses it.
    ///
    /// Follow it with [`drain`](Self::drain) for each connection.
    pub fn start_draining(&mut self) {
        self.service = Service::Draining;
    }

    /// Says `Connection: close` in the next reply on each connection, and closes only after that,
    /// so that a busy client loses no request. One that stays idle for `idle_timeout` is closed too.
    ///
    /// Follow it with [`drain`](Self::drain) for each connection.
    pub fn start_winding_down(&mut self, idle_timeout: Duration) {
        self.service = Service::WindingDown;
        self.limits.idle = self.limits.idle.min(idle_timeout);
    }

    /// If the connection is between requests, closes it, or when winding down starts its last wait.
    pub fn drain(&mut self, session: &mut Session, transport: &mut impl Transport) {
        if session.phase == Phase::Head && session.wait == Wait::NextRequest {
            match self.service {
                Service::WindingDown => {
                    self.start_waiting(session, transport, Wait::NextRequest);
                    transport.set_timeout(self.limits.idle + self.extra_idle_time);
                    self.extra_idle_time += CLOSING_INTERVAL;
                }
                _ => self.linger(session, transport),
            }
        }
    }

    /// Takes every step that `input` and the room allow. Returns how much was consumed.
    #[inline(never)]
    fn advance(
        &mut self,
        session: &mut Session,
        transport: &mut impl Transport,
        input: &[u8],
        head: Option<&Head>,
    ) -> usize {
        if matches!(session.phase, Phase::Closing | Phase::Closed) {
            return input.len();
        }
        let mut exchange = Exchange {
            session,
            transport,
            renderer: &mut self.renderer,
            counters: &mut self.counters,
            files: self.files.as_deref_mut(),
            service: self.service,
            input,
            progressed: false,
        };
        let stop = exchange.run(head);
        let (unconsumed, progressed) = (exchange.input.len(), exchange.progressed);
        if !input.is_empty() {
            session.has_unconsumed = unconsumed > 0;
        }
        // After a wait for the disk, the end of the stream can come before the input is offered again.
        let has_seen_all_input =
            session.input_ended && !(input.is_empty() && session.has_unconsumed);
        match stop {
            Stop::Finished => self.linger(session, transport),
            Stop::Refuse(refusal) => self.refuse(session, transport, refusal),
            Stop::Wait(wait) if !wait.is_for_output() && has_seen_all_input => {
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
        if matches!(wait, Wait::Room | Wait::Delivery) || self.service == Service::WindingDown {
            session.queued = queued(transport);
        }
        transport.set_timeout(match wait {
            Wait::NextRequest => self.limits.idle,
            Wait::RestOfHead => self.limits.head,
            Wait::Body | Wait::Room | Wait::Disk | Wait::Delivery => self.limits.stall,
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
        let reply = self.renderer.refusal(refusal, session.omit_body);
        // In the middle of an echo, the missing end of the body tells the client.
        if !session.replying && reply.len() <= transport.room() {
            transport.write(reply);
        }
        self.linger(session, transport);
    }

    /// Sends FIN but goes on reading, because input to a closed connection draws a reset, which
    /// can destroy the last reply before the client has read it (RFC 9112 §9.6).
    fn linger(&self, session: &mut Session, transport: &mut impl Transport) {
        (session.phase, session.file) = (Phase::Closing, None);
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
