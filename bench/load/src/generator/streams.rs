//! The streams of an HTTP/2 connection.

use std::time::Instant;

use shunt::Connection;

use super::Generator;
use crate::client::{Client, Phase};
use crate::counters::Failure;
use crate::http2::StreamOutcome;
use crate::mix::Burst;
use crate::response::Malformed;

/// A request that the server has refused this often has failed.
const MAX_REFUSALS: u8 = 3;

impl Generator {
    /// Takes the whole frames off `input`.
    pub(super) fn receive_frames(
        &mut self,
        connection: &mut Connection<'_>,
        client: &mut Client,
        input: &mut &[u8],
    ) {
        let (Some(http2), now) = (&mut client.http2, connection.now()) else {
            return;
        };
        let received = http2.receive(input, &self.mix, now, &mut self.stream_ends);
        self.count_stream_ends(now);
        if let Some(code) = http2.goaway_error.take() {
            self.counters.detail = Some(code.into());
        }
        if http2.allowed_streams < self.plan.protocol.streams().into() {
            self.counters.server_max_streams = Some(http2.allowed_streams);
        }
        if let Err(Malformed(why)) = received {
            return self.protocol_error(connection, client, Failure::Malformed, why);
        }
        if client.phase == Phase::Handshaking && http2.has_settings {
            self.count_open();
            client.phase = Phase::Multiplexing;
        }
        self.advance_streams(connection, client);
    }

    pub(super) fn count_stream_ends(&mut self, now: Instant) {
        let mut ends = std::mem::take(&mut self.stream_ends);
        for (burst, outcome) in ends.drain(..) {
            let refusals = burst.refusals + 1;
            match outcome {
                StreamOutcome::Replied(status, checked) => {
                    self.count_reply(burst, Some(status), checked, now);
                }
                StreamOutcome::Failed(why) => self.fail(why, Some(burst)),
                StreamOutcome::Unprocessed => self.to_resend.push_back(burst),
                StreamOutcome::Refused if refusals < MAX_REFUSALS => {
                    self.to_resend.push_back(Burst { refusals, ..burst });
                }
                StreamOutcome::Refused => self.stream_reset(burst, "REFUSED_STREAM"),
                StreamOutcome::Reset(code) => self.stream_reset(burst, code),
            }
        }
        self.stream_ends = ends;
    }

    fn stream_reset(&mut self, burst: Burst, code: &'static str) {
        self.counters.detail = Some(code.into());
        self.fail(Failure::StreamReset, Some(burst));
    }

    /// After any event: starts the streams that a closed loop wants, and writes what it can.
    pub(super) fn advance_streams(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        let now = connection.now();
        if let Some(http2) = &mut client.http2 {
            while http2.can_start() && self.has_burst_now() {
                http2.start(self.next_burst(now), &self.mix, now);
            }
        }
        client.write_frames(connection, &self.mix);
        let Some(http2) = &client.http2 else {
            return;
        };
        if http2.has_streams() && !std::mem::replace(&mut client.has_stream_timer, true) {
            connection.set_timer(Some(self.plan.timeout));
        }
        if http2.is_closing {
            self.retire(connection, client);
        } else if http2.can_start() {
            self.make_available(connection, client);
        }
    }

    pub(super) fn expire_streams(&mut self, connection: &mut Connection<'_>, client: &mut Client) {
        let (Some(http2), now) = (&mut client.http2, connection.now()) else {
            return;
        };
        let next = http2.expire(now, self.plan.timeout, &mut self.stream_ends);
        client.has_stream_timer = next.is_some();
        connection.set_timer(next.map(|time| time - now));
        self.count_stream_ends(now);
        self.advance_streams(connection, client);
    }
}
