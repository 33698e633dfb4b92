//! What happens on a connection: its handshakes, its bytes and its end.

use std::io;
use std::time::Instant;

use shunt::{Connection, Handler, Worker};

use super::Generator;
use super::replies::Completion;
use crate::client::{Client, Phase};
use crate::counters::{Failure, record};
use crate::http2::Multiplexer;
use crate::plan::Protocol;
use crate::tls;

impl Generator {
    /// The handshakes of TCP and TLS are over.
    fn transport_ready(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        let Protocol::Http2 { streams } = self.plan.protocol else {
            self.count_open();
            return match client.burst {
                Some(burst) => self.send(connection, client, burst),
                None => self.become_free(connection, client),
            };
        };
        if client.tls.as_ref().is_some_and(|tls| !tls.is_http2()) {
            return self.protocol_error(connection, client, Failure::Tls, tls::NO_HTTP2);
        }
        client.phase = Phase::Handshaking;
        client.http2 = Some(Box::new(Multiplexer::new(streams, connection.now())));
        client.write_frames(connection, &self.mix);
        connection.set_timer(Some(self.plan.timeout));
    }

    /// `bytes` are decrypted. They are copied only if they end in the middle of a head or a frame.
    #[inline]
    fn receive(&mut self, connection: &mut Connection<'_>, client: &mut Client, bytes: &[u8]) {
        if client.unread.is_empty() {
            let left = self.parse(connection, client, bytes);
            if left > 0 {
                client
                    .unread
                    .extend_from_slice(&bytes[bytes.len() - left..]);
            }
        } else {
            let mut unread = std::mem::take(&mut client.unread);
            unread.extend_from_slice(bytes);
            let left = self.parse(connection, client, &unread);
            unread.drain(..unread.len() - left);
            client.unread = unread;
        }
    }

    /// Returns how many bytes are left over.
    #[inline]
    fn parse(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        mut input: &[u8],
    ) -> usize {
        match (client.phase, &client.http2) {
            (Phase::Done, _) => return 0,
            (_, None) => self.receive_replies(connection, client, &mut input),
            (_, Some(_)) => self.receive_frames(connection, client, &mut input),
        }
        input.len()
    }

    fn receive_records(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        bytes: &[u8],
        plain: &mut Vec<u8>,
    ) -> Result<(), rustls::Error> {
        let Some(tls) = &mut client.tls else {
            return Ok(());
        };
        plain.clear();
        let was_handshaking = tls.is_handshaking();
        let has_ended = tls.receive(bytes, plain)?;
        tls.flush(connection);
        if was_handshaking && !tls.is_handshaking() {
            self.counters.tls_resumed += u64::from(tls.is_resumed());
            let time = client.handshake_time(connection.now());
            record(&mut self.counters.tls_handshakes, time);
            self.transport_ready(connection, client);
        }
        if !plain.is_empty() {
            self.receive(connection, client, plain);
        } else if client.phase == Phase::Waiting {
            // A reply may be long in completing a record.
            connection.set_timer(Some(self.plan.timeout));
        }
        let awaits_close = client.phase == Phase::Closing && !client.has_requests();
        match (has_ended, client.phase, &mut client.tls) {
            (false, ..) | (_, Phase::Done, _) => {}
            (_, _, Some(tls)) if awaits_close => tls.end(connection),
            _ => self.ended(connection, client, true),
        }
        Ok(())
    }

    /// Under TLS, a body that the close delimits is whole only after an alert (RFC 9112 §9.8).
    fn ended(&mut self, connection: &mut Connection<'_>, client: &mut Client, is_orderly: bool) {
        if is_orderly && let Some(reply) = client.reader.end_of_stream() {
            let reply = Completion {
                status: Some(reply.status),
                is_intact: true,
                is_last: true,
            };
            self.complete(connection, client, &reply);
            self.to_resend.extend(client.burst.take());
        } else if client.reader.is_in_body() || client.tcp_reader.is_in_reply() {
            self.lost(client, Failure::Length, connection.now());
        } else {
            self.lost(client, Failure::Closed, connection.now());
        }
        self.close(connection, client);
    }
}

impl Handler for Generator {
    type State = Client;

    fn connected(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.turn_timer.has_worked = true;
        let time = client.handshake_time(connection.now());
        record(&mut self.counters.tcp_handshakes, time);
        match self.plan.tls.as_ref().map(tls::Connector::begin) {
            None => self.transport_ready(connection, client),
            Some(Ok(tls)) => {
                client.phase = Phase::Handshaking;
                client.tls.insert(tls).flush(connection);
                connection.set_timer(Some(self.plan.timeout));
            }
            Some(Err(error)) => {
                self.protocol_error(connection, client, Failure::Tls, tls::explain(&error));
            }
        }
    }

    #[inline]
    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        bytes: &[u8],
    ) -> usize {
        self.turn_timer.has_worked = true;
        if client.tls.is_none() {
            self.receive(connection, client, bytes);
            return bytes.len();
        }
        let mut plain = std::mem::take(&mut self.plain);
        if let Err(error) = self.receive_records(connection, client, bytes, &mut plain) {
            self.protocol_error(connection, client, Failure::Tls, tls::explain(&error));
        }
        self.plain = plain;
        bytes.len()
    }

    fn end_of_stream(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.ended(connection, client, client.tls.is_none());
    }

    fn writable(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.turn_timer.has_worked = true;
        if let Some(tls) = &mut client.tls {
            tls.flush(connection);
        }
        if client.http2.is_some() && client.phase != Phase::Done {
            self.advance_streams(connection, client);
        }
        if matches!(client.phase, Phase::Waiting | Phase::Finishing) {
            client.write(connection, &self.mix, &mut self.write_buffer);
            connection.set_timer(Some(self.plan.timeout));
        }
        if client.phase == Phase::Finishing && client.has_written_all() {
            self.become_free(connection, client);
        }
    }

    fn timer(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.turn_timer.has_worked = true;
        let queued = connection.status().unacknowledged_bytes;
        match client.phase {
            Phase::Connecting | Phase::Handshaking => {
                self.abort(connection, client, Failure::ConnectTimeout);
            }
            Phase::Waiting | Phase::Finishing if queued < client.queued => {
                client.queued = queued;
                connection.set_timer(Some(self.plan.timeout));
            }
            Phase::Waiting | Phase::Finishing => self.abort(connection, client, Failure::Timeout),
            Phase::Multiplexing => self.expire_streams(connection, client),
            Phase::Closing if client.has_requests() => self.expire_streams(connection, client),
            Phase::Idle | Phase::Closing | Phase::Done => self.close(connection, client),
        }
    }

    fn closed(&mut self, connection: &mut Connection<'_>, mut client: Client, end: io::Result<()>) {
        let was_open = client.phase != Phase::Connecting;
        let why = end.map_or_else(
            |it| Failure::of_transport(&it, was_open),
            |()| Failure::Closed,
        );
        self.lost(&mut client, why, connection.now());
        self.release_slot(&mut client, connection.now());
    }

    #[inline]
    fn deadline(&self) -> Option<Instant> {
        self.turn_timer.deadline().or(self.due)
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.take_turn(worker);
    }
}
