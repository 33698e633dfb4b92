//! The next hop, the MTU and the source address are the kernel's choice.

use shunt::SynCookies;

use super::probe::{EchoServer, Observed, Probe, Prober, start_echo};
use super::scenario::check;
use super::site::{Topology, configure};
use crate::support::server::{Outcome, TIMEOUT, eventually};

#[test]
fn rules_choose_the_table() -> Outcome {
    let setup = [
        "address add SERVICE dev lo",
        "route add default via GW1",
        "route add FAR/NET via GW2 table 100",
        "rule add from SERVICE table 100",
    ];
    check(
        &["FAR1 to OWN", "FAR1 to SERVICE", "FAR3 to SERVICE"],
        &[
            (&setup, &["GW1", "GW2", "GW2"]),
            (
                &["route add throw FAR3/NET table 100"],
                &["GW1", "GW2", "GW1"],
            ),
            (
                &[
                    "rule del from SERVICE",
                    "rule add from OWN to FAR1/NET table 100",
                ],
                &["GW2", "GW1", "GW1"],
            ),
        ],
    )
}

#[test]
fn rules_may_name_ports() -> Outcome {
    let setup = [
        "route add default via GW1",
        "route add FAR/NET via GW2 table 100",
        "rule add sport 8080 table 100",
    ];
    check(
        &["FAR1 to OWN", "connect FAR1"],
        &[(&setup, &["GW2", "GW1, from OWN"])],
    )
}

#[test]
fn a_routes_mtu_and_mss_hold_for_accepted_and_outgoing_connections() -> Outcome {
    let setup = [
        "route add FAR1/NET via GW1 mtu 1400",
        "route add FAR3/NET via GW2",
    ];
    check(
        &["FAR1 to OWN", "connect FAR1", "FAR3 to OWN"],
        &[
            (
                &setup,
                &[
                    "GW1, takes 1400, sends 1400",
                    "GW1, takes 1400, sends 1400, from OWN",
                    "GW2",
                ],
            ),
            (
                &[
                    "route replace FAR1/NET via GW2",
                    "route replace FAR3/NET via GW2 mtu 1300",
                ],
                &["GW2", "GW2, from OWN", "GW2, takes 1300, sends 1300"],
            ),
        ],
    )?;
    let setup = [
        "ip route add default via 198.18.0.11 advmss 1160",
        "ip route add default via 2001:db8::11 advmss 1140",
    ];
    let expected = [
        "GW1, takes 1200, sends 1500",
        "GW1, takes 1200, sends 1500, from OWN",
    ];
    check(&["FAR1 to OWN", "connect FAR1"], &[(&setup, &expected)])
}

#[test]
fn the_source_of_an_outgoing_connection_is_the_kernels() -> Outcome {
    // Of the IPv6 addresses on the link, the one that was added last is not the best.
    let setup = [
        "ip address add 2001:db8::20/64 dev server0 preferred_lft 0",
        "address add SERVICE dev lo",
        "route add default via GW1/LOCAL dev server0",
    ];
    let change = ["route add FAR1/NET via GW2 src SERVICE"];
    check(
        &["connect FAR1", "connect CLIENT"],
        &[
            (&setup, &["GW1, from OWN", "CLIENT, from OWN"]),
            (&change, &["GW2, from SERVICE", "CLIENT, from OWN"]),
        ],
    )
}

#[test]
fn ipv6_connects_where_only_its_source_has_a_route() -> Outcome {
    let bed = Topology::PLAIN.build()?;
    bed.server
        .run("ip route add default from 2001:db8::/64 via 2001:db8::12")?;
    let probe = Probe {
        client: "FAR1",
        server: None,
        is_ipv6: true,
    };
    let prober = Prober::new(
        &bed,
        EchoServer::Shunt(start_echo(&bed, |builder| builder)?),
    )?;
    let open = prober.open(probe, 0, TIMEOUT)?.ok_or("no connection")?;
    let seen = prober.finish(open)?;
    assert_eq!(
        (&*seen.source, seen.next_hops),
        ("OWN", ["GW2".to_owned()].into())
    );
    Ok(())
}

/// Under the other policy, recent kernels draw a path at random for each connection.
pub(super) const IPV6_PATHS_BY_FLOW: &str = "sysctl net.ipv6.fib_multipath_hash_policy=1";

#[test]
fn of_several_paths_each_flow_takes_the_kernels() -> Outcome {
    let probes = [
        "FAR1 to OWN",
        "FAR1 to OWN",
        "FAR2 to OWN",
        "FAR3 to OWN",
        "connect FAR1",
    ];
    let expected = ["either", "either", "either", "either", "either, from OWN"];
    for policy in 0..2 {
        let policy = format!("sysctl net.ipv4.fib_multipath_hash_policy={policy}");
        let setup = [
            &policy,
            IPV6_PATHS_BY_FLOW,
            "route add default nexthop via GW3 nexthop via GW4",
        ];
        check(&probes, &[(&setup, &expected)])?;
    }
    Ok(())
}

#[test]
fn a_forbidden_client_gets_no_answer() -> Outcome {
    let setup = ["route add default via GW1", "route add blackhole FAR2/NET"];
    let change = [
        "route del FAR2/NET",
        "route add unreachable FAR1",
        "rule add to FAR3/NET prohibit",
    ];
    check(
        &["FAR1 to OWN", "FAR2 to OWN", "FAR3 to OWN", "connect FAR2"],
        &[
            (&setup, &["GW1", "nothing", "GW1", "nothing"]),
            (&change, &["nothing", "GW1", "nothing", "GW1, from OWN"]),
        ],
    )
}

#[test]
fn a_gateway_may_move_and_a_next_hop_object_change() -> Outcome {
    let setup = [
        "nexthop add id HOP via GW1 dev server0",
        "route add default nhid HOP",
    ];
    check(
        &["FAR1 to OWN", "connect FAR1"],
        &[
            (&setup, &["GW1", "GW1, from OWN"]),
            (
                &["nexthop replace id HOP via GW2 dev server0"],
                &["GW2", "GW2, from OWN"],
            ),
            (
                &["neighbour replace GW2 lladdr 2:0:0:0:0:15 dev server0"],
                &["NEAR", "NEAR, from OWN"],
            ),
        ],
    )
}

/// Waits until a connection's handshake and data both go to `next_hop`.
fn expect_next_hop(
    prober: &Prober<'_>,
    client: &'static str,
    server: &'static str,
    next_hop: &str,
) -> Outcome {
    for is_ipv6 in [false, true] {
        let probe = Probe {
            client,
            server: Some(server),
            is_ipv6,
        };
        eventually(&format!("{probe:?} goes to {next_hop}"), || {
            let open = prober.open(probe, 0, TIMEOUT)?.ok_or("no connection")?;
            let Observed {
                handshake,
                next_hops,
                ..
            } = prober.finish(open)?;
            prober.sync()?;
            Ok(
                handshake.is_some_and(|(hop, _)| hop == next_hop)
                    && next_hops.iter().eq([next_hop]),
            )
        })?;
    }
    Ok(())
}

#[test]
fn the_kernels_failover_from_a_dead_gateway_is_followed() -> Outcome {
    let bed = Topology::PLAIN.build()?;
    let setup = [
        "sysctl net.ipv4.fib_multipath_use_neigh=1",
        "ip route add 10.0.0.0/8 nexthop via 198.18.0.11 nexthop via 198.18.0.12",
        "ip -6 route add fd00::/8 via 2001:db8::11 metric 1",
        "ip -6 route add fd00::/8 via 2001:db8::12 metric 2",
    ];
    configure(&bed.server, &setup)?;
    let prober = Prober::new(
        &bed,
        EchoServer::Shunt(start_echo(&bed, |builder| builder)?),
    )?;
    for (dead, alive) in [("GW2", "GW1"), ("GW1", "GW2")] {
        configure(
            &bed.client,
            &[&format!("address del {dead} dev {}", dead.to_lowercase())],
        )?;
        let mac = format!("2:0:0:0:0:1{}", &alive[2..]);
        configure(
            &bed.server,
            &[
                &format!("neighbour replace {alive} dev server0 lladdr {mac} router"),
                &format!("neighbour replace {dead} dev server0 nud failed"),
            ],
        )?;
        expect_next_hop(&prober, "FAR1", "OWN", alive)?;
    }
    Ok(())
}

/// The kernel may forget the client, and must then be asked about the same one again.
#[test]
fn a_client_on_the_link_is_answered_past_the_balancer() -> Outcome {
    for cookies in [SynCookies::Never, SynCookies::Always] {
        let bed = Topology::PLAIN.build()?;
        configure(&bed.server, &["address add SERVICE dev lo"])?;
        let stack = start_echo(&bed, |builder| builder.xdp_cookies(cookies))?;
        let prober = Prober::new(&bed, EchoServer::Shunt(stack))?;
        for server in ["SERVICE", "OWN"] {
            expect_next_hop(&prober, "NEAR", server, "NEAR")?;
            configure(&bed.server, &["neighbour flush dev server0"])?;
        }
    }
    Ok(())
}

#[test]
fn replies_leave_by_the_served_interface_whatever_the_kernel_would_use() -> Outcome {
    let bed = Topology::PLAIN.build()?;
    configure(
        &bed.server,
        &[
            "ip link add other0 up type veth peer other1",
            "ip link set other1 up",
            "address add OTHER/LINK dev other0",
            "route add FAR1/NET via OTHER metric 1",
            "route add FAR1/NET via GW2 metric 2",
        ],
    )?;
    let prober = Prober::new(
        &bed,
        EchoServer::Shunt(start_echo(&bed, |builder| builder)?),
    )?;
    expect_next_hop(&prober, "FAR1", "OWN", "GW2")?;
    // No route at all leads there.
    expect_next_hop(&prober, "FAR3", "OWN", "CLIENT")
}
