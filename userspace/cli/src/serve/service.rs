//! The HTTP responder as a handler, on nothing but the library's public API.

use std::time::{Duration, Instant, SystemTime};

use shunt::{Connection, Handler, Metrics, Worker};
use shunt_http::{Limits, Responder, Session, Transport};

/// While stopping, a client that is between two requests has this long to send the next, whose reply
/// tells it to go. Closing at once would fail a request that is already on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct HttpService {
    responder: Responder,
    /// When the Date field next changes.
    next_second: Instant,
}

impl HttpService {
    pub fn new(limits: Limits, now: Instant) -> Self {
        let mut service = Self {
            responder: Responder::new(limits),
            next_second: now,
        };
        service.update_date(now);
        service
    }

    fn update_date(&mut self, now: Instant) {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.responder.set_clock(unix.as_secs());
        self.next_second = now + Duration::from_secs(unix.as_secs() + 1).saturating_sub(unix);
    }
}

impl Handler for HttpService {
    type State = Session;

    fn connected(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder.connected(session, &mut Client(connection));
    }

    #[inline]
    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
        self.responder.data(session, &mut Client(connection), bytes)
    }

    fn end_of_stream(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder
            .end_of_stream(session, &mut Client(connection));
    }

    fn writable(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder.writable(session, &mut Client(connection));
    }

    fn timer(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder.timer(session, &mut Client(connection));
    }

    fn stopping(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder.start_winding_down(IDLE_TIMEOUT);
        self.responder.drain(session, &mut Client(connection));
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next_second)
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.update_date(worker.now());
    }

    fn metrics(&self, metrics: &mut Metrics) {
        for (name, value) in self.responder.counters().iter() {
            metrics.counter("http", name, value);
        }
    }
}

struct Client<'a, 'worker>(&'a mut Connection<'worker>);

impl Transport for Client<'_, '_> {
    #[inline(always)]
    fn room(&self) -> usize {
        self.0.send_room()
    }

    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        self.0.send(bytes);
    }

    #[inline]
    fn write_static(&mut self, bytes: &'static [u8]) {
        self.0.send_shared(&bytes.into());
    }

    fn want_writable(&mut self) {
        self.0.want_writable();
    }

    fn queued(&self) -> usize {
        self.0.status().unacknowledged_bytes
    }

    #[inline]
    fn set_timeout(&mut self, after: Duration) {
        self.0.set_timer(Some(after));
    }

    fn shutdown(&mut self) {
        self.0.shutdown();
    }

    fn close(&mut self) {
        self.0.close();
    }

    fn abort(&mut self) {
        self.0.abort();
    }
}

#[cfg(test)]
mod tests;
