//! Bridges and macvlan, and the names of interfaces.

use std::net::TcpStream;

use serde_json::Value;
use shunt::Stack;
use shunt_testbed::{Namespace, Process, Testbed};

use super::probe::{exchange, metric, start_echo};
use super::site::{Stacking, Topology};
use crate::support::http::greet;
use crate::support::server::*;

fn assert_uploads_are_whole(bed: &Testbed, stack: &Stack, client: &Namespace) -> Outcome {
    for target in targets(bed) {
        let stream = client.enter(|| TcpStream::connect_timeout(&target, TIMEOUT))?;
        exchange(&stream, 0, 300_000)?;
    }
    assert_eq!(metric(stack, "ring", "rx_dropped")?, 0);
    assert_eq!(metric(stack, "tcp", "drop_checksum")?, 0);
    assert_eq!(metric(stack, "tcp", "drop_malformed")?, 0);
    assert_kernel_carried_no_tcp(bed);
    Ok(())
}

#[test]
fn what_gro_merges_below_the_interface_is_served() -> Outcome {
    for stacking in [
        Stacking::Bridge,
        Stacking::Macvlan,
        Stacking::MacvlanOnBridge,
    ] {
        let topology = Topology {
            gro_below: true,
            client_offloads: "tx off",
            ..Topology::of(stacking)
        };
        let bed = topology.build()?;
        assert_uploads_are_whole(&bed, &start_echo(&bed, |builder| builder)?, &bed.client)?;
    }
    Ok(())
}

#[test]
fn a_container_with_its_default_offloads_is_served() -> Outcome {
    let port = "ip link add port0 up master server0 type veth peer eth0 netns PATH";
    let sibling = "ip link add eth0 link lower0 netns PATH type macvlan mode bridge";
    for (stacking, plug, frame_size) in [
        (Stacking::Bridge, port, None),
        (Stacking::Bridge, port, Some(2048)),
        (Stacking::Macvlan, sibling, None),
    ] {
        let (bed, container) = (Topology::of(stacking).build()?, Namespace::new()?);
        let stack = start_echo(&bed, |builder| match frame_size {
            Some(size) => builder.frame_size(size),
            None => builder,
        })?;
        container.set_sysctl("ipv6/conf/default/accept_dad", "0")?;
        bed.server.run(&plug.replace("PATH", &container.path()))?;
        container.run("ip link set eth0 up")?;
        container.run("ip address add 198.18.0.30/16 dev eth0")?;
        container.run("ip address add 2001:db8::30/64 dev eth0 nodad")?;
        assert_uploads_are_whole(&bed, &stack, &container)?;
    }
    Ok(())
}

fn doctor(bed: &Testbed, interface: &str) -> Outcome<Value> {
    let mut command = bed.server.command(SHUNT);
    let output = command
        .args(["doctor", "--json", "--iface", interface])
        .output()?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn serve(bed: &Testbed, interface: &str) -> Outcome<Process> {
    let mut command = bed.server.command(SHUNT);
    command.args(["serve", "--iface", interface, "--listen", &PORT.to_string()]);
    Ok(Process::spawn(command)?)
}

#[test]
fn doctor_and_serve_refuse_a_bridges_port_in_the_same_words() -> Outcome {
    let bed = Topology::of(Stacking::Bridge).build()?;
    let report = doctor(&bed, "lower0")?;
    let mut findings = report["findings"].as_array().into_iter().flatten();
    let failure = findings
        .find(|finding| finding["level"] == "fail")
        .ok_or("no failure")?;
    let mut server = serve(&bed, "lower0")?;
    assert!(!server.wait(TIMEOUT)?.success());
    assert_eq!(
        failure["fix"],
        "sudo shunt serve --listen 8080 --iface server0"
    );
    for words in [
        failure["message"].as_str().ok_or("no message")?,
        "`--iface server0`",
    ] {
        assert!(words.contains("server0"), "{words}");
        assert!(
            server.output().contains(words),
            "{words}: {}",
            server.output()
        );
    }
    Ok(())
}

#[test]
fn doctor_and_serve_take_an_alternative_name() -> Outcome {
    let bed = Testbed::new()?;
    for name in ["uplink", "a-name-of-more-than-fifteen-bytes"] {
        bed.server
            .run(&format!("ip link property add dev server0 altname {name}"))?;
        assert_eq!(doctor(&bed, name)?["ready"], true, "{name}");
        let mut server = serve(&bed, name)?;
        server.wait_for_line(&format!(":{PORT}"), TIMEOUT)?;
        greet(&bed.client, targets(&bed)[0])?;
        server.signal(libc::SIGTERM)?;
        assert!(server.wait(TIMEOUT)?.success());
    }
    Ok(())
}
