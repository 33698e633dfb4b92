//! The server follows the kernel's addresses, MTU, routes and neighbours.

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use shunt_testbed::Testbed;
use shunt_wire::FlowKey;

use crate::support::http::{Connection, connect, download, greet};
use crate::support::peer::{Peer, Reply, flow_to};
use crate::support::server::*;

/// Opens connections like `flow`, each from a new port, until a SYN-ACK satisfies `holds`.
fn until_a_syn_ack(
    peer: &Peer,
    flow: &mut FlowKey,
    what: &str,
    holds: impl Fn(&Reply) -> bool,
) -> Outcome {
    eventually(what, || {
        flow.local_port += 1;
        Ok(holds(&peer.open(flow)?))
    })
}

/// Gives `address` a MAC address that ends in `last`, and returns that MAC address.
fn set_neighbour(bed: &Testbed, address: IpAddr, last: u8) -> Outcome<[u8; 6]> {
    let mac = format!("02:00:00:00:01:{last:02x}");
    bed.server.run(&format!(
        "ip neighbour replace {address} lladdr {mac} dev server0"
    ))?;
    Ok([2, 0, 0, 0, 1, last])
}

#[test]
fn a_bare_port_serves_an_address_from_when_it_is_added_until_it_is_removed() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    for first in targets(&bed) {
        let added = SocketAddr::new(spare_address(first.ip(), 10), PORT);
        bed.server.add_address(added.ip())?;
        eventually("the new address is served", || {
            Ok(connect(&bed.client, added).is_ok())
        })?;
        greet(&bed.client, added)?;

        // Still sent to us, it is the kernel's, which ignores it.
        let neighbour = format!("{} lladdr 02:00:00:00:00:01 dev client0", added.ip());
        bed.client
            .run(&format!("ip neighbour replace {neighbour}"))?;
        bed.server.remove_address(added.ip())?;
        eventually("the address is given up", || {
            let attempt = || TcpStream::connect_timeout(&added, Duration::from_millis(300));
            Ok(bed.client.enter(attempt).is_err())
        })?;
        greet(&bed.client, first)?;
    }
    Ok(())
}

#[test]
fn the_mss_follows_the_mtu() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let peer = Peer::new(&bed)?;
    for target in targets(&bed) {
        let mut flow = flow_to(target, 0);
        for mtu in [1300, 1500] {
            bed.server.set_link(&format!("mtu {mtu}"))?;
            let mss = Some(mtu - flow.header_overhead());
            until_a_syn_ack(&peer, &mut flow, "the MSS fits", |reply| {
                reply.options.mss == mss
            })?;
            download(&bed.client, target, 1 << 20)?;
        }
    }
    Ok(())
}

#[test]
fn an_open_connection_survives_a_smaller_mtu() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let mut connection = Connection::open(&bed.client, targets(&bed)[0])?;
    connection.greet()?;
    // A veth drops what is too long for the end that receives it.
    bed.client.set_link("mtu 1300")?;
    bed.server.set_link("mtu 1300")?;
    connection.request("/bytes/200000")?;
    assert!(
        connection
            .reply()?
            .into_iter()
            .eq((0..200_000).map(|i| (i % 251) as u8))
    );
    Ok(())
}

#[test]
fn replies_go_to_the_frames_source_until_the_kernel_knows_the_neighbour() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let mut peer = Peer::new(&bed)?;
    peer.mac = [2, 0, 0, 0, 1, 0];
    for target in targets(&bed) {
        let mut flow = flow_to(target, 0);
        assert_eq!(peer.open(&flow)?.destination_mac, peer.mac);
        for last in [1, 2] {
            let mac = set_neighbour(&bed, flow.local.to_ip(), last)?;
            until_a_syn_ack(&peer, &mut flow, "the neighbour is used", |r| {
                r.destination_mac == mac
            })?;
        }
    }
    Ok(())
}

#[test]
fn replies_follow_the_route_to_a_gateway() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let peer = Peer::new(&bed)?;
    for target in targets(&bed) {
        let mut flow = flow_to(target, 0);
        for number in [20, 21] {
            let (remote, gateway) = (
                flow.local.to_ip(),
                spare_address(target.ip(), number.into()),
            );
            let mac = set_neighbour(&bed, gateway, number)?;
            bed.server
                .run(&format!("ip route replace {remote} via {gateway}"))?;
            until_a_syn_ack(&peer, &mut flow, "the gateway is used", |r| {
                r.destination_mac == mac
            })?;
        }
    }
    Ok(())
}

#[test]
fn an_open_connection_survives_a_change_of_either_mac_address() -> Outcome {
    for family in 0..2 {
        let bed = Testbed::new()?;
        let _server = Server::start(&bed, "")?;
        let mut connection = Connection::open(&bed.client, targets(&bed)[family])?;
        connection.greet()?;
        bed.client.set_link("address 02:00:00:00:01:02")?;
        connection.greet()?;
        bed.server.set_link("address 02:00:00:00:01:01")?;
        bed.client.run("ip neighbour flush all")?;
        connection.greet()?;
    }
    Ok(())
}
