//! Any address that the kernel holds to be local is served, wherever it sits.

use std::net::SocketAddr;

use shunt::AttachMode;
use shunt_testbed::{Process, Testbed};

use super::scenario::check;
use super::site::{Stacking, Topology, address, configure};
use crate::support::http::{connect, greet};
use crate::support::server::*;

#[test]
fn addresses_off_the_link_are_served_while_they_are_local() -> Outcome {
    let setup = ["route add default via GW1", "address add SERVICE dev lo"];
    let change = [
        "address del SERVICE dev lo",
        "route add local ANY/NET dev lo",
    ];
    let again = [
        "address add SERVICE dev server0",
        "route del local ANY/NET dev lo",
    ];
    check(
        &["FAR1 to SERVICE", "CLIENT to SERVICE", "FAR1 to ANY"],
        &[
            (&setup, &["GW1", "CLIENT", "nothing"]),
            (&change, &["nothing", "nothing", "GW1"]),
            (&again, &["GW1", "CLIENT", "nothing"]),
        ],
    )
}

#[test]
fn an_address_off_the_link_can_be_listened_on() -> Outcome {
    let bed = Topology::PLAIN.build()?;
    configure(
        &bed.server,
        &[
            "address add SERVICE dev lo",
            "route add local ANY/NET dev lo",
        ],
    )?;
    let targets = [("SERVICE", false), ("SERVICE", true), ("ANY", false)]
        .map(|(name, is_ipv6)| SocketAddr::new(address(name, is_ipv6), PORT));
    let _server = Server::listening(
        &bed,
        &targets.map(|target| format!("--listen {target}")).join(" "),
    )?;
    targets
        .into_iter()
        .try_for_each(|target| greet(&bed.client, target))?;
    assert_kernel_carried_no_tcp(&bed);
    let own = SocketAddr::new(address("OWN", false), PORT);
    assert_eq!(
        connect(&bed.client, own).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionRefused
    );
    Ok(())
}

#[test]
fn a_standby_serves_once_its_address_arrives() -> Outcome {
    let bed = Topology::PLAIN.build()?;
    let targets = [false, true].map(|is_ipv6| SocketAddr::new(address("SECOND", is_ipv6), PORT));
    for (target, family) in targets.iter().zip(["ipv4", "ipv6"]) {
        let output = serve_command(&bed, "", &format!("--listen {target}")).output()?;
        let complaint = String::from_utf8(output.stderr)?;
        assert!(
            complaint.contains(&format!("net.{family}.ip_nonlocal_bind=1")),
            "{complaint}"
        );
        bed.server
            .set_sysctl(&format!("{family}/ip_nonlocal_bind"), "1")?;
    }
    let flags = targets.map(|target| format!("--listen {target}")).join(" ");
    let server = Process::spawn(serve_command(&bed, "", &flags))?;
    server.wait_for_line("ready: ", TIMEOUT)?;
    for _takeover in 0..2 {
        configure(&bed.server, &["address add SECOND/LINK dev server0"])?;
        for target in targets {
            eventually("the address is served", || {
                Ok(greet(&bed.client, target).is_ok())
            })?;
        }
        configure(&bed.server, &["address del SECOND/LINK dev server0"])?;
    }
    Ok(())
}

/// As keepalived's `use_vmac` makes it. Only the macvlan answers ARP for its addresses.
#[test]
fn a_vrrp_address_on_a_macvlan_is_served() -> Outcome {
    let vrrp = [
        "ip link add vrrp0 link server0 address 0:0:5e:0:1:33 up type macvlan mode bridge",
        "ip link show vrrp0",
        "address add SECOND dev vrrp0",
    ];
    let targets = [false, true].map(|is_ipv6| SocketAddr::new(address("SECOND", is_ipv6), PORT));
    for (stacking, flags, is_late) in [
        (
            Stacking::Veth(AttachMode::Native),
            "--xdp-cookies always",
            false,
        ),
        (
            Stacking::Veth(AttachMode::Generic),
            "--attach-mode generic",
            true,
        ),
        (Stacking::Bridge, "", false),
    ] {
        let bed = Topology::of(stacking).build()?;
        configure(&bed.server, if is_late { &[] } else { &vrrp })?;
        let server = Server::start(&bed, flags)?;
        if is_late {
            configure(&bed.server, &vrrp)?;
            for target in targets {
                eventually("the address is served", || {
                    Ok(greet(&bed.client, target).is_ok())
                })?;
            }
        } else {
            for target in targets {
                let line = &server.ready_line;
                assert!(line.contains(&target.to_string()), "{line}");
                greet(&bed.client, target)?;
            }
            assert_kernel_carried_no_tcp(&bed);
        }
        let entry = bed
            .client
            .run(&format!("ip neighbour show {}", targets[0].ip()))?;
        assert!(entry.contains("00:00:5e:00:01:33"), "{entry}");
    }
    Ok(())
}

#[test]
fn an_address_of_another_interface_draws_a_warning() -> Outcome {
    let bed = Testbed::new()?;
    let other = [
        "ip link add other0 up type veth peer other1",
        "ip address add 198.19.0.1/24 dev other0",
    ];
    configure(&bed.server, &other)?;
    let server = Server::listening(&bed, &format!("--listen 198.19.0.1:{PORT}"))?;
    server
        .process
        .wait_for_line("198.19.0.1 is an address of other0", TIMEOUT)?;
    Ok(())
}

#[test]
fn addresses_that_overlap_may_be_listed_together() -> Outcome {
    for list in [
        "0.0.0.0:8080,[::]:8080",
        "[::]:8080,0.0.0.0:8080",
        "198.18.0.1:8080,0.0.0.0:8080,8080",
        "0.0.0.0:8080,[2001:db8::1]:8080",
    ] {
        let bed = Testbed::new()?;
        let _server = Server::listening(&bed, &format!("--listen {list}"))?;
        for target in targets(&bed) {
            greet(&bed.client, target)?;
            greet(&bed.server, target)?;
        }
    }
    Ok(())
}
