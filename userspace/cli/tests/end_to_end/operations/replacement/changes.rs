//! After the old process has gone, the host is as after a fresh start with the new settings.

use std::net::SocketAddr;

use shunt_testbed::{Process, Testbed, output_of};

use super::super::{shunt, total};
use super::{Download, LONG_TIMEOUTS, assert_exits_well, replace};
use crate::queues::{greet_from_many_ports, redirected};
use crate::support::http::{assert_kernel_can_serve, greet};
use crate::support::server::*;

fn listening_sockets(bed: &Testbed) -> Outcome<Vec<String>> {
    let mut lines = Vec::from_iter(
        bed.server
            .run("ss -Hltn")?
            .lines()
            .map(|line| line.replace(' ', "")),
    );
    lines.sort();
    Ok(lines)
}

#[test]
fn listen_narrows_from_a_port_to_one_address() -> Outcome {
    let bed = Testbed::new()?;
    let [ipv4, ipv6] = targets(&bed);
    let flags = format!("--replace --listen {ipv4}");
    let mut fresh = Server::listening(&bed, &flags)?;
    let after_fresh_start = listening_sockets(&bed)?;
    fresh.process.signal(libc::SIGTERM)?;
    assert_exits_well(fresh)?;

    let old = replace(&bed, "")?;
    let download = Download::begin(&bed, ipv6)?;
    let new = Server::listening(&bed, &flags)?;
    new.process
        .wait_for_line("closes the other addresses of [::]:8080", TIMEOUT)?;
    download.finish()?;
    assert_exits_well(old)?;
    eventually("the sockets are a fresh start's", || {
        Ok(listening_sockets(&bed)? == after_fresh_start)
    })?;
    greet(&bed.client, ipv4)?;
    greet(&bed.server, ipv4)?;
    // The workers have answered that, so they have let go of the port too.
    total(&bed.server, "tcp/connections")?;
    assert_kernel_can_serve(&bed, ipv6)
}

#[test]
fn a_port_that_would_close_is_named() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "")?;
    let mut second = Process::spawn(serve_command(&bed, "", "--listen 7000"))?;
    assert_eq!(second.wait(TIMEOUT)?.code(), Some(1));
    second.wait_for_line("add it to that server's settings", TIMEOUT)?;
    assert!(!second.output().contains("kill"), "{}", second.output());

    let doctor = output_of(&mut shunt(&bed.server, "doctor --replace --listen 7000"))?;
    assert!(doctor.contains("would close [::]:8080"), "{doctor}");
    assert!(
        doctor.contains("the running server's is attached"),
        "{doctor}"
    );
    old.process.wait_for_line("was checked", TIMEOUT)?;
    assert!(!old.process.output().contains("called off"));

    let new = Process::spawn(serve_command(&bed, "", "--listen 7000 --replace"))?;
    new.wait_for_line("the replacement closes [::]:8080", TIMEOUT)?;
    assert_exits_well(old)
}

#[test]
fn two_hundred_ports_are_handed_over_within_1024_files() -> Outcome {
    let bed = Testbed::new()?;
    let ports = Vec::from_iter((PORT..PORT + 200).map(|port| port.to_string())).join(",");
    let flags = format!("--replace --listen {ports}");
    let start = || -> Outcome<Process> {
        let server = Process::spawn(serve_command(&bed, "prlimit --nofile=1024", &flags))?;
        server.wait_for_line("ready: ", TIMEOUT)?;
        Ok(server)
    };
    let (mut old, _new) = (start()?, start()?);
    assert!(old.wait(TIMEOUT)?.success());
    greet(
        &bed.client,
        SocketAddr::from((bed.server.ipv4(), PORT + 199)),
    )
}

#[test]
fn a_server_is_found_after_its_interface_is_renamed() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "")?;
    // Before Linux 6.2, only a link that is down can be renamed.
    for line in ["server0 down", "server0 name other0", "other0 up"] {
        bed.server.run(&format!("ip link set {line}"))?;
    }
    let command = |line: &str| {
        bed.server
            .command_line(&format!("{SHUNT} {line} --iface other0"))
    };
    assert!(output_of(&mut command("stats"))?.contains("native XDP"));
    let new = Process::spawn(command(&format!(
        "serve --replace --listen {PORT} {LONG_TIMEOUTS}"
    )))?;
    new.wait_for_line("ready: ", TIMEOUT)?;
    assert_exits_well(old)?;
    output_of(&mut command("stats"))?;
    greet(&bed.client, targets(&bed)[0])
}

/// The old process has not seen the queue, and the new one is stopped from seeing it later.
#[test]
fn a_queue_that_was_just_added_is_served_at_once() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    bed.client.run("ethtool -L client0 tx 1")?;
    bed.server.run("ethtool -L server0 rx 1")?;
    let _old = replace(&bed, "")?;
    // While a process holds the hand-over state, the server leaves its devices as they are.
    let holder = hold_hand_over_state(&bed)?;
    bed.server.run("ethtool -L server0 rx 2")?;
    bed.client.run("ethtool -L client0 tx 2")?;
    drop(holder);
    let _new = replace(&bed, "")?;
    let _holder = hold_hand_over_state(&bed)?;
    greet_from_many_ports(&bed)?;
    assert!(!redirected(&bed)?.contains(&0));
    Ok(())
}

fn hold_hand_over_state(bed: &Testbed) -> Outcome<std::os::unix::net::UnixStream> {
    let mut stream = super::failures::say_hello(bed, 1)?;
    std::io::Read::read_exact(&mut stream, &mut [0; 8])?;
    Ok(stream)
}
