//! The clients of the memory link. They send in bursts, and check every frame that comes back.

use std::io;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use shunt_load::{Url, request};
use shunt_netns::Testbed;
use shunt_wire::{
    Address, Checksums, Envelope, Flags, FlowKey, Header, Hop, OptionList, Packet, Segment, Seq,
    SynOptions, Timestamps, parse, write_segment,
};
use shunt_xsk::MemoryNic;

use super::Workload;
use crate::peers::HTTP_PORT;
use crate::scenarios::browser::HEADERS;
use crate::servers::http_address;

/// So many connections send at once.
pub const BURST: usize = 512;
/// Client number N has the Nth address of this prefix, modulo its size.
pub const PREFIX: &str = "10.0.0.0/8";
const FIRST_ADDRESS: u32 = 10 << 24;
const ADDRESS_BITS: u32 = 24;
const FIRST_PORT: u16 = 40_000;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Default)]
struct Connection {
    snd_nxt: Seq,
    rcv_nxt: Seq,
    ts_recent: u32,
}

/// What the server must answer to each connection of a burst.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum Expected {
    SynAck,
    Reply,
    AckOfFin,
}

pub struct Clients<'a> {
    nic: &'a mut MemoryNic,
    server: Address,
    macs: ([u8; 6], Hop),
    request: Vec<u8>,
    body: &'static [u8],
    connections: Vec<Connection>,
    /// The client number of the first connection. It rises, so that no flow is used twice.
    first_client: u32,
    start: Instant,
    timestamp: u32,
}

impl<'a> Clients<'a> {
    /// Each reply must end with `body`.
    pub fn new(nic: &'a mut MemoryNic, bed: &Testbed, load: Workload, body: &'static [u8]) -> Self {
        let headers = HEADERS.map(String::from);
        let headers = if load == Workload::Browser {
            &headers[..]
        } else {
            &[]
        };
        let url = Url::new(http_address(&bed.server), "/json");
        Self {
            nic,
            server: Address::from_v4(bed.server.ipv4().octets()),
            macs: (bed.client.mac(), Hop::untagged(bed.server.mac())),
            request: request(&url, headers, load == Workload::NewConnections),
            body,
            connections: Vec::new(),
            first_client: 0,
            start: Instant::now(),
            timestamp: 1,
        }
    }

    /// Like the calls below, this returns how long the server took.
    pub fn connect(&mut self, burst: &[u32]) -> io::Result<Duration> {
        Ok(self.send_syns(burst)? + self.acknowledge(burst)?)
    }

    pub fn request(&mut self, burst: &[u32]) -> io::Result<Duration> {
        self.send(burst, Flags::ACK | Flags::PSH)?;
        self.exchange(Expected::Reply, burst.len())
    }

    pub fn acknowledge(&mut self, burst: &[u32]) -> io::Result<Duration> {
        self.send(burst, Flags::ACK)?;
        self.exchange(Expected::Reply, 0)
    }

    /// Four frames in and three out for each. The server closes first.
    pub fn request_on_new_connections(&mut self, burst: &[u32]) -> io::Result<Duration> {
        self.first_client += burst.len() as u32;
        let mut time = self.send_syns(burst)?;
        for one in burst.chunks(1) {
            self.send(one, Flags::ACK)?;
            self.send(one, Flags::ACK | Flags::PSH)?;
        }
        time += self.exchange(Expected::Reply, burst.len())?;
        self.send(burst, Flags::ACK | Flags::FIN)?;
        Ok(time + self.exchange(Expected::AckOfFin, burst.len())?)
    }

    fn send_syns(&mut self, burst: &[u32]) -> io::Result<Duration> {
        for &index in burst {
            let len = self.connections.len().max(index as usize + 1);
            self.connections.resize(len, Connection::default());
            self.connections[index as usize] = Connection::default();
        }
        self.send(burst, Flags::SYN)?;
        self.exchange(Expected::SynAck, burst.len())
    }

    /// Writes a frame for each connection. A SYN has Linux's options, and PSH carries the request.
    fn send(&mut self, burst: &[u32], flags: Flags) -> io::Result<()> {
        let payload = if flags.has(Flags::PSH) {
            &self.request[..]
        } else {
            &[]
        };
        for &index in burst {
            let (client, connection) = (
                self.first_client + index,
                &mut self.connections[index as usize],
            );
            let flow = FlowKey {
                local: Address::from_v4(
                    (FIRST_ADDRESS | (client % (1 << ADDRESS_BITS))).to_be_bytes(),
                ),
                remote: self.server,
                local_port: FIRST_PORT + (client >> ADDRESS_BITS) as u16,
                remote_port: HTTP_PORT,
            };
            let mut header = Header {
                seq: connection.snd_nxt,
                ack: connection.rcv_nxt,
                flags,
                window: u16::MAX,
                urgent: 0,
                timestamps: Some(Timestamps {
                    value: self.timestamp,
                    echo: connection.ts_recent,
                }),
            };
            let mut options = OptionList::default();
            if flags.has(Flags::SYN) {
                let offer = SynOptions {
                    mss: Some(1460),
                    window_scale: Some(7),
                    sack_permitted: true,
                    fast_open: None,
                };
                options = OptionList::for_syn(&offer, header.timestamps.take());
            }
            connection.snd_nxt +=
                payload.len() as u32 + u32::from(flags.has_any(Flags::SYN | Flags::FIN));
            let envelope = Envelope::new(self.macs.0, self.macs.1, &flow);
            let write = |room: &mut [u8]| {
                write_segment(room, &envelope, &header, options.as_bytes(), payload)
            };
            if !self.nic.receive(write) {
                return Err(io::Error::other(
                    "the server has not refilled the fill ring",
                ));
            }
        }
        Ok(())
    }

    /// Shows the server what was sent, and times it until it has queued `count` frames. Those are
    /// read only afterwards.
    fn exchange(&mut self, answer: Expected, count: usize) -> io::Result<Duration> {
        let start = Instant::now();
        let check_deadline = || match start.elapsed() < ANSWER_TIMEOUT {
            true => Ok(()),
            false => Err(io::Error::other(format!(
                "the server stopped before each {answer:?}"
            ))),
        };
        self.nic.publish();
        while (self.nic.tx_waiting() as usize) < count || !self.nic.is_rx_empty() {
            check_deadline()?;
        }
        let time = start.elapsed();
        self.timestamp = 1 + self.start.elapsed().as_millis() as u32;
        // After a pause of this thread, some of the frames may be retransmissions.
        let mut answered = self.read_frames(answer)?;
        while answered < count {
            check_deadline()?;
            answered += self.read_frames(answer)?;
        }
        Ok(time)
    }

    /// Returns how many were the answer.
    fn read_frames(&mut self, answer: Expected) -> io::Result<usize> {
        let (mut answered, mut fault) = (0, None);
        self.nic.transmit(|frame| {
            let outcome = match parse(frame, Checksums::Verify) {
                Ok(Packet::Tcp(segment)) => {
                    let index = client_of(&segment).wrapping_sub(self.first_client);
                    let connection = self.connections.get_mut(index as usize);
                    connection.and_then(|connection| connection.check(&segment, answer, self.body))
                }
                _ => None,
            };
            match outcome {
                Some(is_answer) => answered += usize::from(is_answer),
                None => fault = Some(format!("{:?}", parse(frame, Checksums::Verify))),
            }
        });
        fault.map_or(Ok(answered), |frame| {
            Err(io::Error::other(format!(
                "expected a {answer:?}, got {frame}"
            )))
        })
    }
}

fn client_of(segment: &Segment<'_>) -> u32 {
    let address = Ipv4Addr::from(segment.flow.local.v4_octets()).to_bits();
    let port = segment.flow.local_port.wrapping_sub(FIRST_PORT);
    address.wrapping_sub(FIRST_ADDRESS) | (u32::from(port) << ADDRESS_BITS)
}

impl Connection {
    /// Whether the segment is the answer or only a retransmission. `None` if it is wrong.
    fn check(&mut self, segment: &Segment<'_>, answer: Expected, body: &[u8]) -> Option<bool> {
        let (header, payload) = (segment.header, segment.payload);
        let end = header.seq + segment.sequence_len();
        if segment.sequence_len() > 0 && end == self.rcv_nxt {
            return Some(false);
        }
        let is_next = header.seq == self.rcv_nxt;
        let is_right = match answer {
            Expected::SynAck => header.flags == Flags::SYN | Flags::ACK,
            Expected::Reply => {
                is_next && payload.starts_with(b"HTTP/1.1 200 OK\r\n") && payload.ends_with(body)
            }
            Expected::AckOfFin => is_next && header.flags == Flags::ACK && payload.is_empty(),
        };
        self.rcv_nxt = end;
        self.ts_recent = header.timestamps.map_or(0, |stamps| stamps.value);
        (is_right && header.ack == self.snd_nxt).then_some(true)
    }
}
