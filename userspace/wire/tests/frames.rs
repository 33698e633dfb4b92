use proptest::prelude::*;
use shunt_wire::*;

const V4: (&str, &str) = ("192.0.2.1:40000", "192.0.2.2:80");
const V6: (&str, &str) = ("[2001:db8::1]:40000", "[2001:db8::2]:80");

fn flow((local, remote): (&str, &str)) -> FlowKey {
    FlowKey::new(local.parse().unwrap(), remote.parse().unwrap())
}

fn frame(flow: &FlowKey, hop: Hop, header: &Header, options: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut frame = vec![0xee; 2000];
    let len = write_segment(
        &mut frame,
        &Envelope::new([2; 6], hop, flow),
        header,
        options,
        payload,
    );
    frame.truncate(len);
    frame
}

fn simple_frame(addresses: (&str, &str), options: &[u8], payload: &[u8]) -> Vec<u8> {
    frame(
        &flow(addresses),
        Hop::untagged([4; 6]),
        &Header::default(),
        options,
        payload,
    )
}

fn segment(frame: &[u8]) -> Segment<'_> {
    match parse(frame, Checksums::Verify) {
        Ok(Packet::Tcp(segment)) => segment,
        other => panic!("{other:?}"),
    }
}

fn error(frame: &[u8]) -> Option<ParseError> {
    parse(frame, Checksums::Verify).err()
}

/// RFC 1071's sum, written without the crate's help.
fn reference_sum(bytes: &[u8]) -> u16 {
    let total: u32 = bytes
        .iter()
        .enumerate()
        .map(|(i, &b)| u32::from(b) << (8 * (1 - i % 2)))
        .sum();
    (1 + (total - 1) % 0xffff) as u16
}

fn edit_v4(mut frame: Vec<u8>, options: &[u8], edit: impl Fn(&mut [u8])) -> Vec<u8> {
    frame.splice(34..34, options.iter().copied());
    let total = frame.len() as u16 - 14;
    let header = &mut frame[14..34 + options.len()];
    header[0] += options.len() as u8 / 4;
    header[2..4].copy_from_slice(&total.to_be_bytes());
    header[10..12].fill(0);
    edit(header);
    let sum = !reference_sum(header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    frame
}

proptest! {
    #[test]
    fn written_frames_parse_back(
        v6: bool, vlan in prop::option::of(0u16..4095), numbers: (u32, u32, u8, u16, u16),
        timestamps: Option<(u32, u32)>, payload in prop::collection::vec(any::<u8>(), 0..1500),
    ) {
        let flow = flow(if v6 { V6 } else { V4 });
        let header = Header {
            seq: Seq(numbers.0), ack: Seq(numbers.1), flags: Flags(numbers.2), window: numbers.3, urgent: numbers.4,
            timestamps: timestamps.map(|(value, echo)| Timestamps { value, echo }),
        };
        let hop = Hop { mac: [4; 6], vlan: vlan.unwrap_or(Hop::UNTAGGED) };
        let frame = frame(&flow, hop, &header, &[], &payload);
        let parsed = segment(&frame);
        prop_assert_eq!((parsed.flow, parsed.header, parsed.payload), (flow.reversed(), header, &payload[..]));
        prop_assert_eq!(parsed.hop, Hop { mac: [2; 6], ..hop });
    }

    #[test]
    fn sequence_order_survives_wrapping(start: u32, step in 1u32..1 << 31) {
        let (low, high) = (Seq(start), Seq(start) + step);
        prop_assert!(low < high && high - low == step && low.past(high) == 0);
        prop_assert!(high.within(low, high) && !(high + 1).within(low, high) && !(low - 1).within(low, high));
    }
}

#[test]
fn checksums_are_generated() {
    let frame = simple_frame(V4, &[], b"odd");
    assert_eq!(reference_sum(&frame[14..34]), 0xffff);
    assert_eq!(
        reference_sum(&[&[0, 6, 0, 23], &frame[26..]].concat()),
        0xffff
    );
    let frame = simple_frame(V6, &[], b"odd");
    assert_eq!(
        reference_sum(&[&[0, 6, 0, 23], &frame[22..]].concat()),
        0xffff
    );
}

#[test]
fn any_flipped_bit_or_truncation_is_refused() {
    for (addresses, first_covered) in [(V4, 14), (V6, 22)] {
        let good = simple_frame(addresses, &[], b"payload");
        for bit in first_covered * 8..good.len() * 8 {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(error(&bad).is_some(), "bit {bit}");
        }
        assert!((0..good.len()).all(|len| error(&good[..len]).is_some()));
    }
}

#[test]
fn an_unfinished_checksum_passes_only_when_allowed() {
    let mut frame = simple_frame(V4, &[], b"odd");
    let pseudo_header = reference_sum(&[&[0, 6, 0, 23], &frame[26..34]].concat());
    frame[50..52].copy_from_slice(&pseudo_header.to_be_bytes());
    assert_eq!(error(&frame), Some(ParseError::Checksum));
    assert!(parse(&frame, Checksums::AcceptUnfinished).is_ok());
    frame[50] ^= 1;
    assert!(parse(&frame, Checksums::AcceptUnfinished).is_err());
}

#[test]
fn ip_options_are_ignored_but_source_routes_and_fragments_are_refused() {
    let good = || simple_frame(V4, &[], b"x");
    assert_eq!(
        segment(&edit_v4(good(), &[1, 222, 3, 9], |_| ())).payload,
        b"x"
    );
    let routed = edit_v4(good(), &[131, 7, 4, 192, 0, 2, 9, 0], |_| ());
    assert_eq!(error(&routed), Some(ParseError::Unsupported));
    assert_eq!(
        error(&edit_v4(good(), &[], |h| h[6] = 0x20)),
        Some(ParseError::Fragment)
    );

    let mut extended = simple_frame(V6, &[], b"x");
    extended.splice(54..54, [6, 0, 1, 4, 0, 0, 0, 0]);
    extended[19] += 8;
    extended[20] = 60;
    assert_eq!(segment(&extended).payload, b"x");
    extended[20] = 44;
    assert_eq!(error(&extended), Some(ParseError::Fragment));
}

#[test]
fn an_ipv6_packet_cannot_claim_an_ipv4_address() {
    let frame = simple_frame((V6.0, V4.1), &[], b"");
    assert_eq!(error(&frame), Some(ParseError::Malformed));
}

#[test]
fn options_are_read_at_any_alignment_and_unknown_ones_are_skipped() {
    for padding in 0..4 {
        let mut options = vec![1; padding];
        options.extend([
            99, 3, 0, 2, 4, 5, 120, 3, 3, 9, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2, 4, 2,
        ]);
        options.resize(28, 0);
        let frame = simple_frame(V4, &options, b"");
        let expected = SynOptions {
            mss: Some(1400),
            window_scale: Some(9),
            sack_permitted: true,
            fast_open: None,
        };
        assert_eq!(segment(&frame).syn_options(), expected);
        assert_eq!(
            segment(&frame).header.timestamps,
            Some(Timestamps { value: 1, echo: 2 })
        );
    }
}

#[test]
fn an_impossible_option_length_or_the_end_mark_stops_the_walk() {
    for tail in [[99, 0, 4, 2], [99, 1, 4, 2], [99, 200, 4, 2], [0, 2, 4, 2]] {
        let frame = simple_frame(V4, &[[2, 4, 5, 120], tail].concat(), b"");
        assert_eq!(
            segment(&frame).options().collect::<Vec<_>>(),
            [TcpOption::Mss(1400)]
        );
    }
}

#[test]
fn our_options_have_lengths_and_fill_whole_words() {
    for cookie_len in [0, 4, 6, 8, 16] {
        let fast_open = Some((0..cookie_len).collect());
        let syn = SynOptions {
            mss: Some(1460),
            window_scale: Some(7),
            sack_permitted: true,
            fast_open,
        };
        let list = OptionList::for_syn(&syn, Some(Timestamps { value: 1, echo: 0 }));
        assert_eq!(list.as_bytes().len() % 4, 0);
        assert_eq!(
            segment(&simple_frame(V4, list.as_bytes(), b"")).syn_options(),
            syn
        );
    }
    let blocks = [
        SeqRange::new(Seq(5), Seq(9)),
        SeqRange::new(Seq(u32::MAX), Seq(2)),
    ];
    let frame = simple_frame(V4, OptionList::for_sack(&blocks).as_bytes(), b"");
    assert_eq!(segment(&frame).sack_blocks().collect::<Vec<_>>(), blocks);
}

#[test]
fn icmp_errors_parse_back_and_must_quote_their_own_destination() {
    for ours in [flow(V4), flow(V6)] {
        for kind in [
            IcmpKind::TooBig { mtu: 1300 },
            IcmpKind::Refused,
            IcmpKind::Unreachable,
        ] {
            let sent = IcmpError {
                flow: ours,
                seq: Seq(7),
                kind,
            };
            let deliver = |outer: FlowKey| {
                let mut frame = [0; 200];
                let len = write_icmp_error(
                    &mut frame,
                    &Envelope::new([2; 6], Hop::UNKNOWN, &outer),
                    &sent,
                );
                parse(&frame[..len], Checksums::Verify)
                    .map(|packet| matches!(packet, Packet::Icmp(got) if got == sent))
            };
            assert_eq!(deliver(ours.reversed()), Ok(true));
            assert_eq!(deliver(ours), Err(ParseError::Malformed));
        }
    }
}

proptest! {
    #[test]
    fn header_prediction_agrees_with_the_parser(v6: bool, stamped: bool, len in 0usize..40, at in 0usize..70, value: u8) {
        let timestamps = stamped.then_some(Timestamps { value: 5, echo: 6 });
        let header = Header { seq: Seq(1), ack: Seq(2), flags: Flags::ACK, window: 3, urgent: 0, timestamps };
        let mut frame = frame(&flow(if v6 { V6 } else { V4 }), Hop::UNKNOWN, &header, &[], &vec![7; len]);
        prop_assert!(PredictedSegment::read(&frame, Checksums::Verify).is_some());
        let at = 12 + at % (frame.len() - 12);
        frame[at] = value;
        prop_assert!(PredictedSegment::read(&frame, Checksums::Verify).is_none() || error(&frame).is_none());
        if !v6 {
            frame = edit_v4(frame, &[], |_| ());
        }
        if let Some(predicted) = PredictedSegment::read(&frame, Checksums::AlreadyVerified) {
            let Ok(Packet::Tcp(full)) = parse(&frame, Checksums::AlreadyVerified) else {
                panic!("only header prediction takes this frame");
            };
            let (header, stamp) = (full.header, full.header.timestamps.map(|stamps| stamps.value));
            prop_assert_eq!((predicted.with_flow(|flow| *flow), predicted.payload), (full.flow, full.payload));
            prop_assert_eq!((predicted.seq(), predicted.ack(), predicted.window(), predicted.timestamp()), (header.seq, header.ack, header.window, stamp));
            prop_assert_eq!(format!("{:?}", predicted.to_segment(&frame)), format!("{full:?}"));
            prop_assert!(header.flags.without(Flags::PSH | Flags::FIN) == Flags::ACK && full.ecn() != Ecn::CongestionExperienced);
        }
    }
}

proptest! {
    #[test]
    fn a_template_makes_the_same_frames_as_the_writer(
        v6: bool,
        vlan in prop::option::of(0u16..4095),
        seq: u32,
        sacks in 0usize..3,
        payload in prop::collection::vec(any::<u8>(), 1..1500),
    ) {
        let (flow, seq) = (flow(if v6 { V6 } else { V4 }), Seq(seq));
        let hop = Hop { mac: [4; 6], vlan: vlan.unwrap_or(Hop::UNTAGGED) };
        let timestamps = Some(Timestamps { value: 5, echo: 6 });
        let header = Header { seq, ack: Seq(2), flags: Flags::ACK, window: 3, urgent: 0, timestamps };
        let options = OptionList::for_sack(&vec![SeqRange::new(Seq(5), Seq(9)); sacks]);
        let envelope = Envelope::new([2; 6], hop, &flow);
        let template = SegmentTemplate::new(&envelope, &header, options.as_bytes(), payload.len());
        let mut room = [0xee; 2000];
        let len = template.write(&mut room, seq, |room| checksum::copy_and_sum(room, &payload));
        prop_assert_eq!(&room[..len], frame(&flow, hop, &header, options.as_bytes(), &payload));
    }
}

#[test]
fn a_peek_finds_the_flow_of_a_syn_and_of_nothing_else() {
    for (addresses, flags) in [(V4, Flags::SYN), (V6, Flags::SYN), (V4, Flags::ACK)] {
        let (flow, mut found) = (flow(addresses), None);
        let header = Header {
            flags,
            ..Header::default()
        };
        let frame = frame(&flow, Hop::UNKNOWN, &header, &[], &[]);
        peek_flow(
            &frame,
            |flags| flags.has(Flags::SYN),
            |flow| found = Some(*flow),
        );
        assert_eq!(found, (flags == Flags::SYN).then(|| flow.reversed()));
    }
}

proptest! {
    #[test]
    fn a_nic_that_goes_on_from_the_field_gets_the_same_checksum(
        v6: bool,
        vlan in prop::option::of(0u16..4095),
        payload in prop::collection::vec(any::<u8>(), 0..1400),
    ) {
        let hop = Hop { mac: [4; 6], vlan: vlan.unwrap_or(Hop::UNTAGGED) };
        let whole = frame(&flow(if v6 { V6 } else { V4 }), hop, &Header::default(), &[], &payload);
        let mut left = whole.clone();
        let start = leave_checksum_to_nic(&mut left).unwrap();
        let sum = !checksum::fold(checksum::sum(&left[start..]));
        left[start + 16..][..2].copy_from_slice(&sum.to_ne_bytes());
        prop_assert_eq!(&left, &whole);
        prop_assert_eq!(leave_checksum_to_nic(&mut left[..start + 19]), None);
    }
}
