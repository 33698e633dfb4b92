//! A client as cheap as the reflector baseline: it answers each segment from that segment's own
//! numbers. The load generator costs as much as Shunt, so it would limit both Shunt and the
//! baseline, and flatter their ratio.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use shunt_netns::Testbed;
use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, Hop, OptionList, Packet, Segment, Seq, SynOptions,
    Timestamps, parse, write_segment,
};
use shunt_xdp::Role;

use crate::harness::{CONNECTIONS, WARM_UP};
use crate::servers::http_address;
use crate::xsk::{Transmitter, open_queue};
use shunt_load::{Url, request};

/// A port's next use then has a later timestamp, which gets it past TIME-WAIT.
const PORTS: Range<u16> = 10_000..18_192;
/// A new connection can have three frames on the way, and a veth's ring holds 256.
const OPENING_AT_ONCE: u32 = 64;
/// Nothing is sent again, so a lost frame ends its loop. More than this would spoil the figure.
const MOST_LOST: f64 = 0.1;

struct Client {
    transmitter: Transmitter,
    macs: ([u8; 6], Hop),
    /// Of the newest connection.
    flow: FlowKey,
    request: Vec<u8>,
    closes: bool,
    /// The timestamp clock.
    millis: u32,
    /// Once this is false, each loop ends at its next reply.
    goes_on: bool,
    replies: u64,
}

/// Replies a second to `GET /plaintext` in a closed loop, on connections that stay open or on a
/// new one for each. Call it in the client's namespace.
pub fn rate(bed: &Testbed, closes: bool, time: Duration) -> io::Result<f64> {
    let (server, own) = (http_address(&bed.server), bed.client.ipv4());
    let (mut receiver, transmitter, _attached) =
        open_queue(bed.client.interface(), own.into(), PORTS, Role::Outgoing)?;
    let mut client = Client {
        transmitter,
        macs: (bed.client.mac(), Hop::untagged(bed.server.mac())),
        flow: FlowKey::new((own, PORTS.start).into(), server),
        request: request(&Url::new(server, "/plaintext"), &[], closes),
        closes,
        millis: 1,
        goes_on: true,
        replies: 0,
    };
    let (start, loops) = (
        Instant::now(),
        if closes { OPENING_AT_ONCE } else { CONNECTIONS },
    );
    let mut serve_for = |client: &mut Client, time: Duration| {
        let (until, before) = (start.elapsed() + time, client.replies);
        while let now = start.elapsed()
            && now < until
        {
            client.millis = now.as_millis() as u32 + 1;
            receiver.receive(|frame| match parse(frame, Checksums::AcceptUnfinished) {
                Ok(Packet::Tcp(segment)) => client.answer(&segment),
                _ => Ok(()),
            })?;
            client.transmitter.flush()?;
        }
        io::Result::Ok((client.replies - before) as f64)
    };
    for _ in 0..loops {
        client.connect();
        serve_for(&mut client, WARM_UP / 2 / loops)?;
    }
    serve_for(&mut client, WARM_UP / 2)?;
    let replies = serve_for(&mut client, time)?;
    client.goes_on = false;
    let alive = serve_for(&mut client, WARM_UP / 4)?;
    if alive < (1.0 - MOST_LOST) * f64::from(loops) {
        return Err(io::Error::other(format!(
            "only {alive} of the stateless client's {loops} loops lasted"
        )));
    }
    Ok(replies / time.as_secs_f64())
}

impl Client {
    /// With the options that Linux sends.
    fn connect(&mut self) {
        let next = self.flow.local_port + 1;
        self.flow.local_port = if PORTS.contains(&next) {
            next
        } else {
            PORTS.start
        };
        let offer = SynOptions {
            mss: Some(1460),
            window_scale: Some(7),
            sack_permitted: true,
            fast_open: None,
        };
        let options = OptionList::for_syn(
            &offer,
            Some(Timestamps {
                value: self.millis,
                echo: 0,
            }),
        );
        let header = Header {
            seq: Seq(self.millis << 8),
            flags: Flags::SYN,
            window: u16::MAX,
            ..Header::default()
        };
        self.send(self.flow, &header, options.as_bytes(), false);
    }

    fn answer(&mut self, segment: &Segment<'_>) -> io::Result<()> {
        let is_reply = !segment.payload.is_empty();
        if segment.has(Flags::RST) || is_reply && !segment.payload.starts_with(b"HTTP/1.1 200 ") {
            return Err(io::Error::other("the stateless client's request failed"));
        }
        self.replies += u64::from(is_reply);
        let timestamps = segment.header.timestamps;
        let header = Header {
            seq: segment.header.ack,
            ack: segment.header.seq + segment.sequence_len(),
            flags: Flags::ACK | Flags::FIN.when(segment.has(Flags::FIN)),
            window: u16::MAX,
            urgent: 0,
            timestamps: timestamps.map(|theirs| Timestamps {
                value: self.millis,
                echo: theirs.value,
            }),
        };
        if segment.has(Flags::SYN) || segment.has(Flags::FIN) {
            self.send(segment.flow, &header, &[], false);
        }
        if segment.has(Flags::SYN) || is_reply && self.goes_on && !self.closes {
            let flags = Flags::ACK | Flags::PSH;
            self.send(segment.flow, &Header { flags, ..header }, &[], true);
        } else if is_reply && self.goes_on {
            self.connect();
        }
        Ok(())
    }

    fn send(&mut self, flow: FlowKey, header: &Header, options: &[u8], with_request: bool) {
        let payload = if with_request { &self.request[..] } else { &[] };
        let envelope = Envelope::new(self.macs.0, self.macs.1, &flow);
        let write = |room: &mut [u8]| write_segment(room, &envelope, header, options, payload);
        self.transmitter.send(write);
    }
}
