//! What happens on a connection: its handshakes, its replies and its end.

use std::io;
use std::time::Instant;

use shunt::{Connection, Handler, Worker};

use super::Generator;
use crate::client::{Client, Phase};
use crate::response::{Malformed, Reply};
use crate::counters::{Failure, record};
use crate::tls;

impl Generator {
    /// The connection can carry requests.
    fn opened(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.handshakes -= 1;
        self.open += 1;
        (self.has_opened_any, self.hopeless) = (true, None);
        match client.burst {
            Some(burst) => self.send(connection, client, burst),
            None => self.become_free(connection, client),
        }
    }

    #[inline]
    fn become_free(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        if self.schedule.is_none() && self.is_sending() {
            let burst = self.next_burst(connection.now());
            return self.send(connection, client, burst);
        }
        client.phase = Phase::Idle;
        connection.set_timer(None);
        self.idle.push_back(connection.id());
    }

    /// Takes the replies in `bytes`, which are decrypted. Returns how much was consumed.
    #[inline]
    fn receive(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        bytes: &[u8],
    ) -> usize {
        let mut input = bytes;
        match self.read_replies(client, &mut input, connection.now()) {
            Err(why) => {
                self.give_up(connection, client, why);
                return bytes.len();
            }
            Ok(true) => {
                // RFC 9112 §9.6: the server will not act on what was sent after that request.
                self.to_resend.extend(client.burst.take());
                client.phase = Phase::AwaitingClose;
                connection.set_timer(Some(self.plan.timeout));
            }
            Ok(false) if client.burst.is_some() => connection.set_timer(Some(self.plan.timeout)),
            Ok(false) if self.plan.close => self.close(connection, client),
            Ok(false) if client.has_written_all() => self.become_free(connection, client),
            Ok(false) => client.phase = Phase::Finishing,
        }
        bytes.len() - input.len()
    }

    /// Counts the complete replies in `input`, and says whether the server's last was among them.
    #[inline]
    fn read_replies(
        &mut self,
        client: &mut Client,
        input: &mut &[u8],
        now: Instant,
    ) -> Result<bool, Failure> {
        loop {
            let burst = client.burst.ok_or(Failure::Length)?;
            let last_head = &mut self.last_heads[self.mix.index_at(burst.first)];
            let read = client.reader.read(input, last_head);
            let Some(reply) = read.map_err(|Malformed| Failure::Malformed)? else {
                return Ok(false);
            };
            let ends_burst = reply.is_last || burst.count == 1;
            if ends_burst && !input.is_empty() {
                return Err(Failure::Length);
            }
            self.count(client, reply, now);
            if ends_burst {
                return Ok(reply.is_last);
            }
        }
    }

    /// `reply` answers the first request of the burst.
    #[inline]
    fn count(&mut self, client: &mut Client, reply: Reply, now: Instant) {
        let Some(burst) = &mut client.burst else {
            return;
        };
        self.in_flight -= 1;
        self.counters.statuses[usize::from(reply.status)] += 1;
        if (200..400).contains(&reply.status) {
            record(&mut self.counters.latency, now - burst.started);
            self.counters.late += u64::from(!self.is_sending());
        } else {
            self.counters.fail(Failure::Status, 1);
        }
        burst.count -= 1;
        match burst.count {
            0 => client.burst = None,
            _ => burst.first = self.mix.after(burst.first, 1),
        }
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
        plain.append(&mut tls.unread);
        let has_ended = tls.receive(bytes, plain)?;
        tls.flush(connection);
        if client.phase == Phase::Securing && !tls.is_handshaking() {
            let time = client.handshake_time(connection.now());
            record(&mut self.counters.tls_handshakes, time);
            self.opened(connection, client);
        }
        if plain.is_empty() {
            // A reply may be long in completing a record.
            if client.phase == Phase::Waiting {
                connection.set_timer(Some(self.plan.timeout));
            }
        } else {
            let consumed = self.receive(connection, client, plain);
            if let Some(tls) = &mut client.tls {
                tls.unread.extend_from_slice(&plain[consumed..]);
            }
        }
        match (has_ended, client.phase, &mut client.tls) {
            (false, ..) | (_, Phase::Done, _) => {}
            (_, Phase::AwaitingClose, Some(tls)) => tls.end(connection),
            _ => self.ended(connection, client, true),
        }
        Ok(())
    }

    /// Under TLS, a body that the close delimits is whole only after an alert (RFC 9112 §9.8).
    fn ended(&mut self, connection: &mut Connection<'_>, client: &mut Client, is_orderly: bool) {
        if is_orderly && let Some(reply) = client.reader.end_of_stream() {
            self.count(client, reply, connection.now());
            self.to_resend.extend(client.burst.take());
        } else if client.reader.is_in_body() {
            self.lost(client, Failure::Length);
        } else {
            self.lost(client, Failure::Closed);
        }
        self.close(connection, client);
    }

    #[cold]
    fn tls_failed(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        error: &rustls::Error,
    ) {
        let explanation = tls::explain(error);
        self.despair(io::Error::other(explanation.clone()));
        self.counters.detail = Some(explanation);
        self.give_up(connection, client, Failure::Tls);
    }

    /// The server has closed or reset the connection, or has become unreachable.
    fn lost(&mut self, client: &mut Client, why: Failure) {
        match client.phase {
            Phase::Securing => {
                self.counters.detail = Some("the connection ended during the TLS handshake".into());
                self.fail(Failure::Tls, client.burst.take());
            }
            Phase::Connecting | Phase::Waiting => self.fail(why, client.burst.take()),
            _ => {}
        }
    }

    fn close(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.vacate(client, connection.now());
        if let Some(tls) = &mut client.tls {
            tls.end(connection);
        }
        connection.close();
    }
}

impl Handler for Generator {
    type State = Client;

    fn connected(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        self.turn_timer.has_worked = true;
        let time = client.handshake_time(connection.now());
        record(&mut self.counters.tcp_handshakes, time);
        match self.plan.tls.as_ref().map(tls::Connector::begin) {
            None => self.opened(connection, client),
            Some(Ok(tls)) => {
                client.phase = Phase::Securing;
                client.tls.insert(tls).flush(connection);
                connection.set_timer(Some(self.plan.timeout));
            }
            Some(Err(error)) => self.tls_failed(connection, client, &error),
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
            return self.receive(connection, client, bytes);
        }
        let mut plain = std::mem::take(&mut self.plain);
        if let Err(error) = self.receive_records(connection, client, bytes, &mut plain) {
            self.tls_failed(connection, client, &error);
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
        if matches!(client.phase, Phase::Waiting | Phase::Finishing) {
            client.write(connection, &self.mix, &mut self.joined);
            connection.set_timer(Some(self.plan.timeout));
        }
        if client.phase == Phase::Finishing && client.has_written_all() {
            self.become_free(connection, client);
        }
    }

    fn timer(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        let queued = connection.status().unacknowledged_bytes;
        match client.phase {
            Phase::Connecting | Phase::Securing => {
                self.give_up(connection, client, Failure::ConnectTimeout);
            }
            Phase::Waiting | Phase::Finishing if queued < client.queued => {
                client.queued = queued;
                connection.set_timer(Some(self.plan.timeout));
            }
            Phase::Waiting | Phase::Finishing => self.give_up(connection, client, Failure::Timeout),
            _ => self.close(connection, client),
        }
    }

    fn closed(&mut self, connection: &mut Connection<'_>, mut client: Client, end: io::Result<()>) {
        let was_open = client.phase != Phase::Connecting;
        let why = end.map_or_else(
            |it| Failure::of_transport(&it, was_open),
            |()| Failure::Closed,
        );
        self.lost(&mut client, why);
        self.vacate(&mut client, connection.now());
    }

    #[inline]
    fn deadline(&self) -> Option<Instant> {
        self.turn_timer.deadline().or(self.due)
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.take_turn(worker);
    }
}
