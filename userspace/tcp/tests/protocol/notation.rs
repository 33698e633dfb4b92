//! Segments as text: flags, a sequence number, then `name=value` pairs.
//!
//! Flags are `S`, `F`, `R`, `P`, `U`, `E` (ECE), `W` (CWR) and `.` (ACK). An expected segment is
//! compared in its flags, number and `len`, and in whatever else it names; `-` means absent.

use std::collections::BTreeMap;

use shunt_wire::*;

pub type Fields = BTreeMap<String, String>;

/// The numbers that the text counts from, for a segment's sender and for its receiver.
#[derive(Clone, Copy)]
pub struct Origins(pub Seq, pub Seq);

/// Every stream holds these bytes, so any misplaced byte shows.
pub fn stream(from: u32, len: usize) -> Vec<u8> {
    (from..)
        .take(len)
        .map(|position| (position % 251) as u8)
        .collect()
}

pub fn fields(text: &str) -> Fields {
    let mut words = text.split_whitespace();
    let head = ["flags", "seq"].map(|name| (name, words.next().unwrap()));
    let pairs = words.map(|word| word.split_once('=').unwrap_or((word, "yes")));
    let all = [("len", "0")].into_iter().chain(head).chain(pairs);
    all.map(|(name, value)| (name.into(), value.into()))
        .collect()
}

pub fn build(text: &str, flow: &FlowKey, Origins(own, other): Origins) -> Vec<u8> {
    let fields = fields(text);
    let number = |name: &str| {
        fields
            .get(name)
            .map(|value| value.parse::<i64>().unwrap() as u32)
    };
    let hex = |text: &String| {
        (0..text.len() / 2)
            .map(|i| u8::from_str_radix(&text[2 * i..][..2], 16).unwrap())
            .collect::<Vec<_>>()
    };
    let set = Flags::LETTERS
        .iter()
        .filter(|(letter, _)| fields["flags"].contains(*letter));
    let header = Header {
        seq: own + number("seq").unwrap(),
        ack: number("ack").map_or(Seq(0), |ack| other + ack),
        flags: set.fold(Flags::NONE, |all, (_, flag)| all | *flag),
        window: number("win").unwrap_or(65535) as u16,
        urgent: number("urg").unwrap_or(0) as u16,
        timestamps: number("ts").map(|value| Timestamps {
            value,
            echo: number("echo").unwrap_or(0),
        }),
    };
    let syn = SynOptions {
        mss: number("mss").map(|mss| mss as u16),
        window_scale: number("ws").map(|shift| shift as u8),
        sack_permitted: fields.contains_key("sackok"),
        fast_open: fields
            .get("tfo")
            .map(|cookie| hex(cookie).into_iter().collect()),
    };
    let blocks: Vec<_> = fields
        .get("sack")
        .iter()
        .flat_map(|list| list.split(','))
        .map(|block| {
            let (start, end) = block.split_once(':').unwrap();
            SeqRange::new(other + start.parse().unwrap(), other + end.parse().unwrap())
        })
        .collect();
    let raw = fields.get("raw").map(hex).unwrap_or_default();
    let options = [
        &raw,
        OptionList::for_syn(&syn, None).as_bytes(),
        OptionList::for_sack(&blocks).as_bytes(),
    ]
    .concat();
    let first_byte = number("seq").unwrap() + u32::from(header.flags.has(Flags::SYN));
    let payload = stream(first_byte, number("len").unwrap() as usize);
    let hop = Hop {
        mac: [2; 6],
        vlan: number("vlan").map_or(Hop::UNTAGGED, |tag| tag as u16),
    };
    let envelope = Envelope {
        traffic_class: number("tos").unwrap_or(0) as u8,
        ..Envelope::new([4; 6], hop, flow)
    };
    let mut frame = vec![0xaa; payload.len() + 200];
    let len = write_segment(&mut frame, &envelope, &header, &options, &payload);
    // Short frames are padded, as on Ethernet.
    frame.truncate(len.max(60));
    frame
}

pub fn describe(frame: &[u8], Origins(own, other): Origins) -> Fields {
    let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::Verify) else {
        panic!("the engine sent a bad frame");
    };
    let (header, syn) = (segment.header, segment.syn_options());
    let first_byte = (header.seq - own).wrapping_add(segment.has(Flags::SYN).into());
    assert_eq!(
        segment.payload,
        stream(first_byte, segment.payload.len()),
        "wrong bytes"
    );
    let blocks: Vec<_> = segment
        .sack_blocks()
        .map(|block| format!("{}:{}", block.start - other, block.end - other))
        .collect();
    let text = |value: &dyn ToString| Some(value.to_string());
    let all = [
        (
            "flags",
            Some(
                Flags::LETTERS
                    .iter()
                    .filter(|(_, flag)| segment.has(*flag))
                    .map(|(letter, _)| letter)
                    .collect(),
            ),
        ),
        ("seq", text(&(header.seq - own))),
        (
            "ack",
            text(&(header.ack - other)).filter(|_| segment.has(Flags::ACK)),
        ),
        ("len", text(&segment.payload.len())),
        ("size", text(&frame.len())),
        ("win", text(&header.window)),
        ("urg", text(&header.urgent)),
        ("tos", text(&segment.traffic_class)),
        ("ttl", text(&frame[22]).filter(|_| segment.flow.is_v4())),
        ("mac", text(&frame[0])),
        ("from", text(&segment.flow.remote.to_ip())),
        (
            "vlan",
            text(&segment.hop.vlan).filter(|_| segment.hop.vlan != Hop::UNTAGGED),
        ),
        ("mss", syn.mss.map(|mss| mss.to_string())),
        ("ws", syn.window_scale.map(|shift| shift.to_string())),
        ("sackok", syn.sack_permitted.then(|| "yes".into())),
        (
            "tfo",
            syn.fast_open
                .map(|cookie| cookie.iter().map(|byte| format!("{byte:02x}")).collect()),
        ),
        (
            "ts",
            header.timestamps.map(|stamps| stamps.value.to_string()),
        ),
        (
            "echo",
            header.timestamps.map(|stamps| stamps.echo.to_string()),
        ),
        (
            "sack",
            Some(blocks.join(",")).filter(|list| !list.is_empty()),
        ),
    ];
    all.into_iter()
        .map(|(name, value)| (name.into(), value.unwrap_or("-".into())))
        .collect()
}
