//! Replies that come in the order of their requests: those of HTTP/1.1 and of `tcp://`.

use shunt::Connection;

use super::{Generator, MAX_HEAD_CACHES};
use crate::client::{Client, Phase};
use crate::counters::Failure;
use crate::mix::Burst;
use crate::plan::Protocol;
use crate::response::Malformed;

const SURPLUS: &str = "the server sent more bytes than its replies hold";

/// A reply that has been read to its end.
pub(super) struct Completion {
    pub status: Option<u16>,
    pub is_intact: bool,
    /// The connection carries nothing after it.
    pub is_last: bool,
}

impl Generator {
    #[inline]
    pub(super) fn become_free(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        if self.has_burst_now() {
            let burst = self.next_burst(connection.now());
            return self.send(connection, client, burst);
        }
        client.phase = Phase::Idle;
        connection.set_timer(None);
        self.make_available(connection, client);
    }

    /// Counts the complete replies in `input`, and takes what it has used off it.
    #[inline]
    pub(super) fn receive_replies(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        input: &mut &[u8],
    ) {
        if client.burst.is_none() && self.is_surplus(input) {
            return self.protocol_error(connection, client, Failure::Length, SURPLUS);
        }
        while let Some(burst) = client.burst {
            let reply = match self.read_reply(client, burst, input) {
                Ok(Some(reply)) => reply,
                Ok(None) => return connection.set_timer(Some(self.plan.timeout)),
                Err(Malformed(why)) => {
                    return self.protocol_error(connection, client, Failure::Malformed, why);
                }
            };
            // RFC 9112 §9.5: a server that has turned an upload down may never read the rest.
            let stops_upload = (reply.is_last || reply.status >= Some(300))
                && client.is_uploading(connection, burst);
            let is_last = reply.is_last || stops_upload;
            if (is_last || burst.count == 1) && self.is_surplus(input) {
                return self.protocol_error(connection, client, Failure::Length, SURPLUS);
            }
            self.complete(connection, client, &reply);
            if is_last {
                // RFC 9112 §9.6: the server will not act on what was sent after that request.
                self.to_resend.extend(client.burst.take());
            }
            if stops_upload {
                self.release_slot(client, connection.now());
                connection.abort();
            } else if is_last {
                self.retire(connection, client);
            } else if client.burst.is_none() {
                self.burst_answered(connection, client);
                return;
            }
        }
    }

    #[inline]
    fn burst_answered(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        if self.plan.close {
            self.close(connection, client);
        } else if client.has_written_all() {
            self.become_free(connection, client);
        } else {
            client.phase = Phase::Finishing;
        }
    }

    /// Empties `input`, which no reply is expected in. Some HTTP servers add a blank line to a reply.
    #[inline]
    fn is_surplus(&self, input: &mut &[u8]) -> bool {
        let is_http = matches!(self.plan.protocol, Protocol::Http1);
        let is_ignored = |byte: &u8| is_http && b"\r\n".contains(byte);
        !std::mem::take(input).iter().all(is_ignored)
    }

    #[inline]
    fn read_reply(
        &mut self,
        client: &mut Client,
        burst: Burst,
        input: &mut &[u8],
    ) -> Result<Option<Completion>, Malformed> {
        let index = self.mix.index_at(burst.first);
        let request = &self.mix.requests()[index];
        if let Protocol::Tcp(framing) = &self.plan.protocol {
            let (piece, end) = client.tcp_reader.read(input, framing, request);
            request.scan(&mut client.search, piece);
            return Ok(end.map(|is_intact| Completion {
                status: None,
                is_intact,
                is_last: false,
            }));
        }
        let cache = &mut self.head_caches[index % MAX_HEAD_CACHES][usize::from(request.is_head)];
        let scan = |piece: &[u8]| request.scan(&mut client.search, piece);
        Ok(client
            .reader
            .read_with(input, cache, scan)?
            .map(|reply| Completion {
                status: Some(reply.status),
                is_intact: true,
                is_last: reply.is_last || request.closes,
            }))
    }

    /// `reply` answers the first request of the client's burst.
    #[inline]
    pub(super) fn complete(
        &mut self,
        connection: &Connection<'_>,
        client: &mut Client,
        reply: &Completion,
    ) {
        let Some(burst) = &mut client.burst else {
            return;
        };
        let search = std::mem::take(&mut client.search);
        let checked = match reply.is_intact {
            true => self.mix.at(burst.first).check(reply.status, search),
            false => Err(Failure::Body),
        };
        self.count_reply(*burst, reply.status, checked, connection.now());
        burst.count -= 1;
        match burst.count {
            0 => client.burst = None,
            _ => burst.first = self.mix.after(burst.first, 1),
        }
    }
}
