//! A peer that knows the connection's numbers, and strays from them as it is told.

use shunt_wire::{
    Envelope, FastOpenCookie, Flags, FlowKey, Header, Hop, IcmpError, IcmpKind, OptionList,
    Segment, Seq, SeqRange, SynOptions, Timestamps,
};

use super::{Choices, SIZES};
use crate::frames::{self, ENGINE_MAC, PEER_MAC};
use crate::stream::Stream;

const WINDOWS: [u16; 6] = [u16::MAX, u16::MAX, 3000, 100, 1, 0];

pub(super) struct FuzzedPeer {
    /// As the engine sees it.
    pub flow: FlowKey,
    /// The engine's last acknowledgment.
    expected: Seq,
    /// The end of all that the engine has sent.
    sent: Seq,
    /// The last acknowledgment of a proper segment.
    acked: Seq,
    timestamps: Option<Timestamps>,
    cookie: FastOpenCookie,
}

impl Choices<'_> {
    /// Mostly none, often a few bytes or segments either way, rarely half the sequence space.
    fn offset(&mut self) -> u32 {
        let scale = self.pick(&[0, 0, 1, 1, 100, 500, 1448, 1 << 24]);
        i32::from(self.byte().cast_signed())
            .wrapping_mul(scale)
            .cast_unsigned()
    }
}

impl FuzzedPeer {
    pub(super) fn new(flow: FlowKey) -> Self {
        Self {
            flow,
            expected: Seq(u32::MAX - 2000),
            sent: Seq(0),
            acked: Seq(0),
            timestamps: None,
            cookie: FastOpenCookie::new(),
        }
    }

    pub(super) fn observe(&mut self, segment: &Segment<'_>) {
        if segment.flow.reversed() != self.flow || segment.has(Flags::RST) {
            return;
        }
        let end = segment.header.seq + segment.sequence_len();
        if segment.has(Flags::SYN) {
            (self.sent, self.acked) = (end, segment.header.seq + 1);
            self.cookie = segment.syn_options().fast_open.unwrap_or_default();
        }
        self.sent = self.sent.max(end);
        if segment.has(Flags::ACK) {
            self.expected = segment.header.ack;
        }
        self.timestamps = segment.header.timestamps.map(|theirs| Timestamps {
            value: theirs.echo.wrapping_add(1),
            echo: theirs.value,
        });
    }

    pub(super) fn syn(&self, choices: &mut Choices<'_>) -> Vec<u8> {
        let [
            acks,
            ecn,
            no_sack,
            no_scale,
            no_timestamps,
            fast_open,
            data,
            strays,
        ] = choices.bits();
        let offer = SynOptions {
            mss: choices.pick(&[Some(1460), Some(512), Some(0), Some(u16::MAX), None]),
            window_scale: (!no_scale).then(|| choices.pick(&[7, 0, 14, 255])),
            sack_permitted: !no_sack,
            fast_open: fast_open.then(|| self.cookie.clone()),
        };
        let timestamps = self.timestamps.unwrap_or(Timestamps { value: 1, echo: 0 });
        let options = OptionList::for_syn(&offer, (!no_timestamps).then_some(timestamps));
        let header = Header {
            seq: self.expected + if strays { choices.offset() } else { 0 },
            ack: self.sent,
            flags: Flags::SYN
                | Flags::ACK.when(acks)
                | (Flags::ECE | Flags::CWR.when(!acks)).when(ecn),
            window: choices.pick(&WINDOWS),
            ..Header::default()
        };
        self.frame(&header, &options, if data { 100 } else { 0 }, 0)
    }

    /// In order. It acknowledges more, or repeats itself and reports a gap.
    pub(super) fn proper_segment(&mut self, choices: &mut Choices<'_>) -> Vec<u8> {
        let step = choices.pick(&[1 << 30, 0, 0, 1, 500, 1448, 3000]);
        self.acked += step.min(self.sent.past(self.acked));
        let header = self.header(choices);
        let options = self.sack_blocks(choices);
        self.frame(&header, &options, choices.pick(&[0, 0, 0, 1, 500, 1448]), 0)
    }

    pub(super) fn odd_segment(&self, choices: &mut Choices<'_>) -> Vec<u8> {
        let mut header = self.header(choices);
        header.seq += choices.offset();
        header.ack = choices.pick(&[self.acked, self.sent]) + choices.offset();
        let [
            any_flags,
            fin,
            echoes_congestion,
            marked,
            strays_in_time,
            untimed,
            ..,
        ] = choices.bits();
        header.flags |= Flags::FIN.when(fin) | Flags::ECE.when(echoes_congestion);
        if any_flags {
            header.flags = Flags(choices.byte());
            header.urgent = choices.offset() as u16;
        }
        header.timestamps = header.timestamps.filter(|_| !untimed);
        if let Some(timestamps) = header.timestamps.as_mut().filter(|_| strays_in_time) {
            timestamps.value = timestamps.value.wrapping_add(choices.offset());
            timestamps.echo = timestamps.echo.wrapping_add(choices.offset());
        }
        let options = self.sack_blocks(choices);
        self.frame(
            &header,
            &options,
            choices.pick(&SIZES[..7]),
            if marked { 3 } else { 0 },
        )
    }

    pub(super) fn icmp_error(&self, choices: &mut Choices<'_>) -> Vec<u8> {
        let too_big = IcmpKind::TooBig {
            mtu: choices.pick(&[1300, 600, 68, 0, 9000]),
        };
        frames::icmp_error(&IcmpError {
            flow: self.flow,
            seq: self.acked + choices.offset(),
            kind: choices.pick(&[
                too_big,
                IcmpKind::Refused,
                IcmpKind::Unreachable,
                IcmpKind::SourceQuench,
            ]),
        })
    }

    fn header(&self, choices: &mut Choices<'_>) -> Header {
        Header {
            seq: self.expected,
            ack: self.acked,
            flags: Flags::ACK,
            window: choices.pick(&WINDOWS),
            urgent: 0,
            timestamps: self.timestamps,
        }
    }

    fn sack_blocks(&self, choices: &mut Choices<'_>) -> OptionList {
        let block = |choices: &mut Choices<'_>| {
            let unit = choices.pick(&[500, 1448, 1, 1 << 28]);
            let [first, count] = [(); 2].map(|()| u32::from(choices.byte() % 16));
            // The first two places lie before the acknowledgment, which makes a D-SACK.
            let start = self.acked + first.wrapping_sub(2).wrapping_mul(unit);
            SeqRange::new(start, start + count * unit)
        };
        let blocks: Vec<_> = (0..choices.pick(&[0, 0, 1, 1, 2, 3]))
            .map(|_| block(choices))
            .collect();
        OptionList::for_sack(&blocks)
    }

    fn frame(&self, header: &Header, options: &OptionList, len: u32, traffic_class: u8) -> Vec<u8> {
        let flow = self.flow.reversed();
        let envelope = Envelope {
            traffic_class,
            ..Envelope::new(PEER_MAC, Hop::untagged(ENGINE_MAC), &flow)
        };
        let payload = Stream::new(0).slice(header.seq.0.into(), len as usize);
        frames::segment(&envelope, header, options.as_bytes(), payload)
    }
}
