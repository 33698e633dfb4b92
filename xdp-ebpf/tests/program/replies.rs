//! Where the program sends its cookies, and with what MSS.

use std::net::{IpAddr, Ipv6Addr};

use shunt_wire::{Checksums, Flags, FlowKey, Packet, parse};
use shunt_xdp::Counter::{CookiesSent, Redirected};
use shunt_xdp::{MAX_ROUTES, ReplyHop, ReplyRoute, number_of};

use crate::Program;
use crate::cookies::SETTINGS;
use crate::frames::*;

const GATEWAY: [u8; 6] = [2, 0, 0, 0, 0, 0x11];

fn answering(routes: &[ReplyRoute]) -> Program {
    let program = Program::new();
    program.set_cookies(Some(SETTINGS)).unwrap();
    program.set_reply_routes(routes).unwrap();
    program
}

/// For the flow's local address alone, and for clients from its remote one up.
fn route(flow: &FlowKey, hop: ReplyHop, mss: Option<u16>) -> ReplyRoute {
    let (local, remote) = (
        number_of(flow.local.to_ip()),
        number_of(flow.remote.to_ip()),
    );
    ReplyRoute {
        local: local..=local,
        remote,
        hop,
        mss,
    }
}

/// The cookie's destination and MSS.
#[track_caller]
fn answer(program: &Program, flow: &FlowKey) -> ([u8; 6], u16) {
    let frame = program.expect(&flagged(flow, Flags::SYN), CookiesSent);
    let Ok(Packet::Tcp(segment)) = parse(&frame, Checksums::Verify) else {
        panic!("not a valid segment: {frame:02x?}");
    };
    assert_eq!(frame[6..12], SERVER_MAC);
    (
        *frame.first_chunk().unwrap(),
        segment.syn_options().mss.unwrap(),
    )
}

#[test]
fn a_cookie_follows_its_route() {
    for flow in FAMILIES.map(|flow| flow()) {
        let (program, most) = (answering(&[]), SETTINGS.mtu - flow.header_overhead());
        assert_eq!(answer(&program, &flow), (CLIENT_MAC, most));
        for (hop, mss, expected) in [
            (ReplyHop::Gateway(GATEWAY), None, (GATEWAY, most)),
            (ReplyHop::Gateway(GATEWAY), Some(1300), (GATEWAY, 1300)),
            (ReplyHop::Sender, Some(9000), (CLIENT_MAC, most)),
        ] {
            program.set_reply_routes(&[route(&flow, hop, mss)]).unwrap();
            assert_eq!(answer(&program, &flow), expected);
        }
    }
}

#[test]
fn a_syn_with_no_known_route_goes_to_a_worker() {
    for (own, other) in [(ipv4(), ipv6()), (ipv6(), ipv4())] {
        for route in [
            route(&own, ReplyHop::Unknown, None),
            route(&other, ReplyHop::Sender, None),
        ] {
            answering(&[route]).expect(&flagged(&own, Flags::SYN), Redirected);
        }
    }
}

#[test]
fn each_route_of_a_table_of_any_size_is_found() {
    let program = answering(&[]);
    // Each route holds for two clients. In IPv6 the routes differ in the upper half.
    let flow_of = |index: usize, count: usize, client: u128| {
        let (mut flow, step) = if index < count / 2 {
            (ipv4(), 2)
        } else {
            (ipv6(), 1 << 63)
        };
        let number = number_of(flow.remote.to_ip()) + index as u128 * step + client;
        flow.remote = Ipv6Addr::from_bits(number).to_canonical().into();
        flow
    };
    for count in [1, 2, 3, 7, 100, MAX_ROUTES - 1, MAX_ROUTES] {
        let mss = |index| 600 + index as u16;
        let nth = |index| {
            route(
                &flow_of(index, count, 0),
                ReplyHop::Sender,
                Some(mss(index)),
            )
        };
        program
            .set_reply_routes(&Vec::from_iter((0..count).map(nth)))
            .unwrap();
        for (index, client) in (0..count).flat_map(|index| [(index, 0), (index, 1)]) {
            assert_eq!(
                answer(&program, &flow_of(index, count, client)).1,
                mss(index)
            );
        }
    }
    let too_many = vec![route(&ipv4(), ReplyHop::Sender, None); MAX_ROUTES + 1];
    assert!(program.set_reply_routes(&too_many).is_err());
}

#[test]
fn a_client_on_the_link_is_reported_whenever_it_is_not_a_known_neighbour() {
    for flow in FAMILIES.map(|flow| flow()) {
        let program = answering(&[route(&flow, ReplyHop::OnLink, None)]);
        let (client, nobody): (_, [IpAddr; 0]) = (flow.remote.to_ip(), []);
        for _forgotten in 0..2 {
            program.set_neighbours(&[]).unwrap();
            assert_eq!(answer(&program, &flow).0, CLIENT_MAC);
            assert_eq!(program.take_missed_neighbours().unwrap(), [client]);
            program.set_neighbours(&[(client, GATEWAY)]).unwrap();
            assert_eq!(answer(&program, &flow).0, GATEWAY);
            assert_eq!(program.take_missed_neighbours().unwrap(), nobody);
        }
    }
}
