//! Opening and ending connections. Each holds one of the worker's slots until it takes no more requests.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use shunt::{Connection, Worker};

use super::Generator;
use crate::client::{Client, Phase};
use crate::counters::Failure;

const PAUSE_AFTER_FAILED_CONNECT: Duration = Duration::from_millis(10);
/// How long a server has to close first, once the connection has no more use.
const CLOSE_GRACE: Duration = Duration::from_millis(50);
/// A worker keeps as many closing connections as it has slots, but at least this many.
const MIN_CLOSING: usize = 64;

impl Generator {
    pub(super) fn connect(&mut self, worker: &mut Worker<'_, Self>) {
        let now = worker.now();
        let id = worker.connect(self.plan.server, Client::default());
        match id.map(|id| worker.connection(id)) {
            Ok(Some((mut connection, client))) => {
                self.free_slots -= 1;
                self.handshakes += 1;
                client.handshake_began = Some(now);
                client.burst = self.plan.close.then(|| self.next_burst(now));
                connection.set_timer(Some(self.plan.timeout));
            }
            Ok(None) => unreachable!("a connection that was just opened exists"),
            Err(error) => {
                self.fail(Failure::Connect, None);
                self.counters.detail = Some(error.to_string().into());
                self.next_connect = now + PAUSE_AFTER_FAILED_CONNECT;
                match error.kind() {
                    ErrorKind::AddrNotAvailable => self.counters.port_shortages += 1,
                    ErrorKind::NetworkUnreachable => self.set_fatal(error),
                    _ => {}
                }
            }
        }
    }

    /// Ends the run, unless a connection has shown that it can work.
    fn set_fatal(&mut self, error: io::Error) {
        if !self.has_opened_any {
            self.fatal_error = Some(error);
        }
    }

    /// The connection can carry requests.
    pub(super) fn count_open(&mut self) {
        self.handshakes -= 1;
        self.open += 1;
        (self.has_opened_any, self.fatal_error) = (true, None);
    }

    pub(super) fn release_slot(&mut self, client: &mut Client, now: Instant) {
        self.turn_timer.has_worked = true;
        match std::mem::replace(&mut client.phase, Phase::Done) {
            Phase::Done => return,
            Phase::Closing => return self.closing -= 1,
            Phase::Connecting | Phase::Handshaking => {
                self.handshakes -= 1;
                // A schedule already paces such connects, and a pause would count as their latency.
                if !self.plan.close || self.schedule.is_none() {
                    self.next_connect = now + PAUSE_AFTER_FAILED_CONNECT;
                }
            }
            _ => self.open -= 1,
        }
        self.free_slots += 1;
    }

    /// The connection takes no more requests. The next one need not wait for the server to close it.
    pub(super) fn retire(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        let has_room = (self.closing as usize) < self.share.len().max(MIN_CLOSING);
        if client.phase != Phase::Closing && has_room {
            self.release_slot(client, connection.now());
            (client.phase, self.closing) = (Phase::Closing, self.closing + 1);
        }
        match (client.has_requests(), client.phase) {
            (true, _) => {}
            (false, Phase::Closing) => connection.set_timer(Some(CLOSE_GRACE)),
            (false, _) => self.close(connection, client),
        }
    }

    pub(super) fn close(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.release_slot(client, connection.now());
        if let Some(tls) = &mut client.tls {
            tls.end(connection);
        }
        connection.close();
    }

    /// Fails the connection's requests, or the connection itself if it has none.
    pub(super) fn fail_requests(&mut self, client: &mut Client, why: Failure, now: Instant) {
        match client.http2.as_mut().filter(|it| it.has_streams()) {
            Some(http2) => {
                http2.fail_all(why, &mut self.stream_ends);
                self.count_stream_ends(now);
            }
            None => self.fail(why, client.burst.take()),
        }
    }

    #[cold]
    pub(super) fn abort(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        why: Failure,
    ) {
        self.fail_requests(client, why, connection.now());
        self.release_slot(client, connection.now());
        connection.abort();
    }

    /// In a handshake, such a fault shows that the server does not speak the protocol as we do.
    #[cold]
    pub(super) fn protocol_error(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        why: Failure,
        detail: impl Into<Cow<'static, str>>,
    ) {
        let detail = detail.into();
        if !self.has_opened_any {
            self.set_fatal(io::Error::other(detail.to_string()));
        }
        self.counters.detail = Some(detail);
        self.abort(connection, client, why);
    }

    /// The server has closed or reset the connection, or has become unreachable.
    pub(super) fn lost(&mut self, client: &mut Client, why: Failure, now: Instant) {
        match client.phase {
            Phase::Handshaking if client.http2.is_none() => {
                self.counters.detail = Some("the connection ended during the TLS handshake".into());
                self.fail_requests(client, Failure::Tls, now);
            }
            Phase::Handshaking => {
                self.counters.detail =
                    Some("the connection ended before the first HTTP/2 frame".into());
                self.fail_requests(client, why, now);
            }
            Phase::Connecting => self.fail_requests(client, why, now),
            _ if client.has_requests() => self.fail_requests(client, why, now),
            _ => {}
        }
    }
}
