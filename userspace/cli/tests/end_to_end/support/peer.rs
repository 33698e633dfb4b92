//! A scripted peer on the client's interface. It uses spare addresses of the test network, so the
//! client's kernel ignores what the server sends it.

use std::net::SocketAddr;

use shunt_testbed::{PacketSocket, Testbed};
use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, Hop, OptionList, Packet, Segment, Seq, SynOptions,
    Timestamps, parse, write_segment,
};

use super::server::{Outcome, TIMEOUT, spare_address};

pub const REQUEST: &[u8] = b"GET /plaintext HTTP/1.1\r\nHost: test\r\n\r\n";
const ISN: Seq = Seq(1000);

/// The peer's connection number `index` to `server`, as the peer sees it.
pub fn flow_to(server: SocketAddr, index: u32) -> FlowKey {
    let address = spare_address(server.ip(), 50 + (index / 50_000) as u16);
    FlowKey::new((address, 10_000 + (index % 50_000) as u16).into(), server)
}

/// A segment from the server, whose checksums were right.
#[derive(Debug)]
pub struct Reply {
    pub flow: FlowKey,
    pub destination_mac: [u8; 6],
    pub vlan: u16,
    /// The TTL in IPv4.
    pub hop_limit: u8,
    pub header: Header,
    pub options: SynOptions,
    pub payload: Vec<u8>,
}

impl Reply {
    fn new(frame: &[u8], segment: &Segment<'_>) -> Self {
        let ip = if segment.hop.vlan == Hop::UNTAGGED {
            14
        } else {
            18
        };
        Self {
            hop_limit: frame[ip + if segment.flow.is_v4() { 8 } else { 7 }],
            flow: segment.flow,
            destination_mac: *frame.first_chunk().unwrap(),
            vlan: segment.hop.vlan,
            header: segment.header,
            options: segment.syn_options(),
            payload: segment.payload.to_vec(),
        }
    }

    pub fn is_syn_ack(&self) -> bool {
        self.header.flags.has(Flags::SYN | Flags::ACK)
    }
}

pub struct Peer {
    socket: PacketSocket,
    pub mac: [u8; 6],
    pub hop: Hop,
}

impl Peer {
    pub fn new(bed: &Testbed) -> Outcome<Self> {
        Ok(Self {
            socket: bed.client.packet_socket()?,
            mac: bed.client.mac(),
            hop: Hop::untagged(bed.server.mac()),
        })
    }

    pub fn frame(
        &self,
        flow: &FlowKey,
        header: &Header,
        options: &[u8],
        payload: &[u8],
    ) -> Vec<u8> {
        let mut frame = vec![0; 200 + payload.len()];
        let envelope = Envelope::new(self.mac, self.hop, flow);
        let length = write_segment(&mut frame, &envelope, header, options, payload);
        frame.truncate(length);
        frame
    }

    pub fn send(&self, frame: &[u8]) -> Outcome {
        Ok(self.socket.send(frame)?)
    }

    pub fn send_syn(&self, flow: &FlowKey) -> Outcome {
        let header = Header {
            seq: ISN,
            flags: Flags::SYN,
            window: u16::MAX,
            timestamps: Some(Timestamps { value: 1, echo: 0 }),
            ..Header::default()
        };
        let offer = SynOptions {
            mss: Some(1400),
            ..SynOptions::default()
        };
        self.send(&self.frame(
            flow,
            &header,
            OptionList::for_syn(&offer, None).as_bytes(),
            &[],
        ))
    }

    /// The next segment from the server that `wanted` accepts, to this peer or to the kernel.
    pub fn receive(&self, mut wanted: impl FnMut(&Reply) -> bool) -> Outcome<Reply> {
        let pick = |frame: &[u8]| match parse(frame, Checksums::Verify) {
            Ok(Packet::Tcp(segment)) => Some(Reply::new(frame, &segment)).filter(&mut wanted),
            _ => None,
        };
        Ok(self
            .socket
            .find(TIMEOUT, pick)
            .ok_or("the server did not answer")?)
    }

    /// Sends a SYN and returns its SYN-ACK.
    pub fn open(&self, flow: &FlowKey) -> Outcome<Reply> {
        self.send_syn(flow)?;
        self.receive(|reply| reply.flow == *flow && reply.is_syn_ack())
    }

    /// Completes the handshake with a request for `/plaintext`, and returns the reply's segment.
    pub fn request(&self, syn_ack: &Reply) -> Outcome<Reply> {
        self.send(&self.frame(&syn_ack.flow, &header_after(syn_ack), &[], REQUEST))?;
        self.receive(|reply| reply.flow == syn_ack.flow && !reply.payload.is_empty())
    }
}

/// The header of the segment that follows, and acknowledges, `reply`.
pub fn header_after(reply: &Reply) -> Header {
    let length = reply.payload.len() as u32 + u32::from(reply.is_syn_ack());
    Header {
        seq: reply.header.ack,
        ack: reply.header.seq + length,
        flags: Flags::ACK,
        window: u16::MAX,
        urgent: 0,
        timestamps: (reply.header.timestamps).map(|theirs| Timestamps {
            value: 2,
            echo: theirs.value,
        }),
    }
}
