//! SYNs that the program answers itself.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use shunt_tcp::cookie;
use shunt_wire::{
    Checksums, Envelope, Flags, FlowKey, Header, OptionList, Packet, Seq, SynOptions, Timestamps,
    checksum, parse, write_segment,
};
use shunt_xdp::Counter::{CookiesSent, DroppedBadSyn, DroppedOverload, Passed, Redirected, Syns};
use shunt_xdp::{CookieSettings, Role};

use crate::frames::*;
use crate::{Program, Variant};

pub const SETTINGS: CookieSettings = CookieSettings {
    hop_limits: [64; 2],
    epoch: 7,
    key: [1, 2],
    timestamp_key: [3, 4],
    mtu: 1500,
    accept_unfinished_checksums: false,
    only_in_bursts: false,
};

fn answering() -> Program {
    let program = Program::new();
    program.set_cookies(Some(SETTINGS)).unwrap();
    program
}

/// The answer's TSval, which must be a worker's at some time in the last minute.
fn checked_timestamp(answer: &[u8], settings: &CookieSettings) -> Option<u32> {
    let Ok(Packet::Tcp(answer)) = parse(answer, Checksums::Verify) else {
        panic!("not a valid segment: {answer:02x?}");
    };
    let value = answer.header.timestamps?.value;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u32;
    let offset = cookie::timestamp_offset(settings.timestamp_key, &answer.flow.reversed());
    assert!(now.wrapping_add(offset).wrapping_sub(value) < 60_000);
    Some(value)
}

#[track_caller]
fn assert_answered(program: &Program, syn: &[u8], settings: &CookieSettings) {
    let answer = program.expect(syn, CookiesSent);
    let timestamp = checked_timestamp(&answer, settings).unwrap_or(0);
    assert_eq!(answer, expected_answer(syn, settings, timestamp));
}

/// The whole frame that a worker would send in answer.
fn expected_answer(frame: &[u8], settings: &CookieSettings, timestamp: u32) -> Vec<u8> {
    let Ok(Packet::Tcp(syn)) = parse(frame, Checksums::Verify) else {
        panic!("not a valid segment: {frame:02x?}");
    };
    let offer = syn.syn_options();
    let seq = cookie::make(
        settings.key,
        settings.epoch,
        &syn.flow,
        syn.header.seq,
        &offer,
    );
    let header = Header {
        seq,
        ack: Seq(syn.header.seq.0.wrapping_add(1)),
        flags: Flags::SYN | Flags::ACK,
        window: cookie::WINDOW,
        ..Header::default()
    };
    let agreed = SynOptions {
        mss: Some(settings.mtu - syn.flow.header_overhead()),
        window_scale: offer.window_scale.map(|_| cookie::WINDOW_SCALE),
        sack_permitted: offer.sack_permitted,
        fast_open: None,
    };
    let timestamps = syn.header.timestamps.map(|t| Timestamps {
        value: timestamp,
        echo: t.value,
    });
    let options = OptionList::for_syn(&agreed, timestamps);
    let envelope = Envelope::new(SERVER_MAC, syn.hop, &syn.flow);
    written(|frame| write_segment(frame, &envelope, &header, options.as_bytes(), &[]))
}

/// Real options in any order and at any alignment, with rubbish among them.
fn any_options() -> impl Strategy<Value = Vec<u8>> {
    let near_steps = prop::sample::select(vec![0, 536, 1200, 1300, 1400, 1440, 1460, 8960_u16]);
    let mss = prop_oneof![
        any::<u16>(),
        (near_steps, 0..2_u16).prop_map(|(m, less)| m.wrapping_sub(less))
    ];
    let option = prop_oneof![
        3 => mss.prop_map(|mss| [[2, 4], mss.to_be_bytes()].concat()),
        3 => (0..20_u8).prop_map(|shift| vec![3, 3, shift]),
        3 => Just(vec![4, 2]),
        3 => any::<[u8; 8]>().prop_map(|times| [&[8, 10][..], &times].concat()),
        3 => vec(Just(1), 1..9),
        1 => (0..10_u8, 0..12_u8).prop_map(|(kind, length)| [vec![kind, length], vec![9; length.saturating_sub(2).into()]].concat()),
    ];
    vec(option, 0..9).prop_map(|options| {
        let mut bytes = options.concat();
        bytes.resize(bytes.len().next_multiple_of(4).min(40), 0);
        bytes
    })
}

fn any_syn() -> impl Strategy<Value = Vec<u8>> {
    let flow =
        (0..2_usize, any::<[u8; 2]>(), 1..=u16::MAX).prop_map(|(family, host, remote_port)| {
            let mut flow = FlowKey {
                remote_port,
                ..FAMILIES[family]()
            };
            flow.remote.0[14..].copy_from_slice(&host);
            flow
        });
    let header = (any::<u32>(), any::<bool>()).prop_map(|(seq, ecn)| Header {
        seq: Seq(seq),
        flags: Flags::SYN | (Flags::ECE | Flags::CWR).when(ecn),
        ..Header::default()
    });
    let payload = prop_oneof![3 => Just(vec![]), 1 => vec(any::<u8>(), 1..1400)];
    let dressing = (any::<bool>(), prop::option::of(0..0xfff_u16), 0..8_usize);
    (flow, header, any_options(), payload, dressing).prop_map(
        |(flow, header, options, payload, (longer, tag, padding))| {
            let frame = segment(&flow, &header, &options, &payload);
            let frame = if longer {
                with_longer_ip_header(&frame)
            } else {
                frame
            };
            [
                tag.map_or(frame.clone(), |tag| tagged(&frame, tag)),
                vec![0xaa; padding],
            ]
            .concat()
        },
    )
}

#[test]
fn the_answer_to_any_syn_is_the_workers_answer() {
    let programs = [false, true].map(Program::with);
    let cases = (any_syn(), any::<u32>(), any::<[u64; 2]>(), 1280..=9001_u16);
    let check = |(syn, epoch, key, mtu): (Vec<u8>, u32, _, _)| {
        let settings = CookieSettings {
            epoch: epoch.into(),
            key,
            mtu,
            ..SETTINGS
        };
        for program in &programs {
            program.set_cookies(Some(settings)).unwrap();
            assert_answered(program, &syn, &settings);
        }
        Ok(())
    };
    TestRunner::new(crate::seeded(3000))
        .run(&cases, check)
        .unwrap();
}

/// What follows the answer is padding. A worker gets the SYN if the frame has no room for it.
#[test]
fn a_frame_that_cannot_be_resized_is_answered_in_place() {
    for (variant, cases) in [(Variant::Split, 100), (Variant::Extension, 500)] {
        let program = Program::through_libbpf(variant);
        program.set_cookies(Some(SETTINGS)).unwrap();
        let check = |syn: Vec<u8>| {
            let fits = expected_answer(&syn, &SETTINGS, 0).len() <= syn.len();
            let counter = if fits { CookiesSent } else { Redirected };
            for answer in program.expect_each(&syn, counter).iter().filter(|_| fits) {
                let timestamp = checked_timestamp(answer, &SETTINGS).unwrap_or(0);
                assert!(answer.starts_with(&expected_answer(&syn, &SETTINGS, timestamp)));
                assert_eq!(answer.len(), syn.len());
            }
            Ok(())
        };
        let mut runner = TestRunner::new(crate::seeded(cases));
        runner.run(&any_syn(), check).unwrap();
    }
}

#[test]
fn on_standby_only_the_excess_of_a_burst_is_answered() {
    let (program, syn) = (Program::new(), flagged(&ipv4(), Flags::SYN));
    program
        .set_cookies(Some(CookieSettings {
            only_in_bursts: true,
            ..SETTINGS
        }))
        .unwrap();
    program.expect(&syn, Redirected);
    // One call, so that the burst is faster than the leak however busy the machine is. Once
    // answered, the frame is no longer a SYN for us.
    program.test_run(&syn, 100_000).unwrap();
    let counters = program.counters().unwrap();
    assert_eq!(counters.get(CookiesSent), 1);
    assert!(counters.get(Redirected) >= 1000);
}

#[test]
fn behind_a_long_backlog_only_syns_that_need_a_worker_are_shed() {
    let (program, syn) = (Program::new(), flagged(&ipv4(), Flags::SYN));
    program.report_backlog(0, 1, 100, 100);
    program.report_backlog(0, 0, 98, 100);
    for counter in [Redirected, Redirected, DroppedOverload] {
        program.expect(&ack(&ipv4()), Redirected);
        program.expect(&syn, counter);
    }
    program.expect(&flagged(&ipv4(), Flags::SYN | Flags::ACK), Redirected);
    program.set_cookies(Some(SETTINGS)).unwrap();
    program.expect(&syn, CookiesSent);
    program.set_cookies(None).unwrap();
    program.report_backlog(0, 0, 99, 100);
    program.expect(&syn, Redirected);
}

#[test]
fn syns_are_counted_whether_or_not_the_program_answers() {
    let (program, syn) = (Program::new(), flagged(&ipv4(), Flags::SYN));
    program.expect(&syn, Redirected);
    program.set_cookies(Some(SETTINGS)).unwrap();
    program.expect(&syn, CookiesSent);
    program.set_cookies(None).unwrap();
    program.expect(&syn, Redirected);
    program.expect(&ack(&ipv4()), Redirected);
    let counters = program.counters().unwrap();
    assert_eq!(counters.get(Syns), 3);
    let nonzero: Vec<_> = counters.iter().filter(|&(_, value)| value > 0).collect();
    assert_eq!(
        nonzero,
        [("redirected", 3), ("syns", 3), ("cookies_sent", 1)]
    );
}

#[test]
fn only_a_plain_syn_to_a_listener_is_answered() {
    let (program, flow) = (answering(), ipv4());
    for flags in [
        Flags::ACK,
        Flags::SYN | Flags::ACK,
        Flags::SYN | Flags::RST,
        Flags::NONE,
    ] {
        program.expect(&flagged(&flow, flags), Redirected);
    }
    let syn_to = |local_port| flagged(&FlowKey { local_port, ..flow }, Flags::SYN);
    program.set_addresses(&[flow.local.to_ip()]).unwrap();
    program.steer(None, 443, Role::Listener).unwrap();
    program.steer(None, 50_000, Role::Outgoing).unwrap();
    program.expect(&syn_to(443), CookiesSent);
    program.expect(&syn_to(50_000), Redirected);
    program.expect(&syn_to(22), Passed);

    // Too long to verify here.
    let header = Header {
        flags: Flags::SYN,
        ..Header::default()
    };
    program.expect(&segment(&flow, &header, &[], &[0; 2000]), Redirected);
}

pub fn damaged_syns_and_those_from_no_single_host_get_no_answer(program: Program) {
    program.set_cookies(Some(SETTINGS)).unwrap();
    for flow in FAMILIES.map(|flow| flow()) {
        let (syn, tcp) = (flagged(&flow, Flags::SYN), tcp_offset(&flow));
        let length_field = if flow.is_v4() { IP + 2 } else { IP + 4 };
        for frame in [
            patched(&syn, tcp + 4, &[1]),      // the checksum no longer holds
            patched(&syn, tcp + 12, &[0x40]),  // too short a header
            patched(&syn, tcp + 12, &[0x60]),  // options past the end
            patched(&syn, length_field, &[1]), // longer than its frame
            patched(&syn, 0, &[0xff; 6]),      // broadcast
            flagged(&flow, Flags::SYN | Flags::FIN),
            flagged(
                &FlowKey {
                    remote_port: 0,
                    ..flow
                },
                Flags::SYN,
            ),
        ] {
            program.expect(&frame, DroppedBadSyn);
        }
    }
    program.expect(
        &patched(&flagged(&ipv4(), Flags::SYN), IP + 8, &[1]),
        DroppedBadSyn,
    );
    for source in [
        "0.0.0.0",
        "127.0.0.1",
        "224.0.0.1",
        "255.255.255.255",
        "::",
        "::1",
        "ff02::1",
    ] {
        let source: std::net::IpAddr = source.parse().unwrap();
        let flow = FlowKey {
            remote: source.into(),
            ..FAMILIES[usize::from(source.is_ipv6())]()
        };
        program.expect(&flagged(&flow, Flags::SYN), DroppedBadSyn);
    }
}

#[test]
fn unfinished_checksums_are_accepted_only_when_asked() {
    let program = Program::new();
    for flow in FAMILIES.map(|flow| flow()) {
        let (syn, field) = (flagged(&flow, Flags::SYN), tcp_offset(&flow) + 16);
        let pseudo_header = [&flow.to_bytes()[..32], &[0, 6, 0, 20]].concat();
        let partial = checksum::fold(checksum::sum(&pseudo_header));
        let unfinished = patched(&syn, field, &partial.to_ne_bytes());

        program.set_cookies(Some(SETTINGS)).unwrap();
        program.expect(&unfinished, DroppedBadSyn);
        let lenient = CookieSettings {
            accept_unfinished_checksums: true,
            ..SETTINGS
        };
        program.set_cookies(Some(lenient)).unwrap();
        assert_eq!(
            program.expect(&unfinished, CookiesSent),
            expected_answer(&syn, &lenient, 0)
        );
        program.expect(&syn, CookiesSent);
        program.expect(
            &patched(&syn, field, &(partial ^ 1).to_ne_bytes()),
            DroppedBadSyn,
        );
    }
}

#[test]
fn the_syns_of_a_peer_with_an_md5_key_are_left_to_the_workers() {
    let (program, flows) = (Program::new(), FAMILIES.map(|flow| flow()));
    for (keyed, everyone) in flows.iter().zip(["0.0.0.0/0", "::/0"]) {
        let peers = [everyone.parse().unwrap()];
        program.set_md5_peers(peers.into_iter()).unwrap();
        program.set_cookies(Some(SETTINGS)).unwrap();
        for flow in &flows {
            let counter = if flow == keyed {
                Redirected
            } else {
                CookiesSent
            };
            program.expect(&flagged(flow, Flags::SYN), counter);
        }
    }
}
