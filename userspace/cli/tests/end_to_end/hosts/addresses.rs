//! Any address that the kernel holds to be local is served, wherever it sits.

use std::net::SocketAddr;

use shunt_testbed::Process;

use super::scenario::check;
use super::site::{Topology, address, configure};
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
    server.wait_for_line("ready: ", PATIENCE)?;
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
