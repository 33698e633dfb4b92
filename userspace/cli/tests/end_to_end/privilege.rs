//! Serving without root, and giving root up.

use std::net::SocketAddr;

use shunt_testbed::{Process, Testbed};

use crate::start_errors::assert_refused;
use crate::support::http::{connect, greet};
use crate::support::server::*;

const SMALLEST_SET: [&str; 4] = ["bpf", "perfmon", "net_admin", "net_raw"];
const USER: u32 = 54_321;

/// Runs a command as [`USER`]. CAP_IPC_LOCK stands in for a memlock limit that we cannot raise.
fn with_only(capabilities: &[&str]) -> String {
    let list = format!("-all,+ipc_lock,+{}", capabilities.join(",+"));
    format!(
        "setpriv --reuid={USER} --regid={USER} --clear-groups --inh-caps={list} \
         --ambient-caps={list} --bounding-set={list} --pdeathsig=keep"
    )
}

fn start(bed: &Testbed, wrapper: &str, flags: &str) -> Outcome<Server> {
    let flags = format!("--listen {PORT} {flags}");
    let process = Process::spawn(serve_command(bed, wrapper, &flags))?;
    let ready_line = process.wait_for_line("ready: ", TIMEOUT)?;
    Ok(Server {
        process,
        ready_line,
    })
}

fn assert_every_thread_is_only(user: u32, server: &Server) -> Outcome {
    let ids = format!("{user} {user} {user} {user}");
    let mut threads = 0;
    for status in server.thread_statuses()? {
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            let words: Vec<_> = line.unwrap().split_whitespace().collect();
            words.join(" ")
        };
        assert_eq!([field("Uid:"), field("Gid:")], [&*ids; 2]);
        assert_eq!(field("Groups:"), "");
        for set in ["CapPrm:", "CapEff:", "CapAmb:"] {
            assert_eq!(field(set), "0".repeat(16), "{set} of {}", field("Name:"));
        }
        threads += 1;
    }
    assert!(threads >= 3, "{threads} threads");
    Ok(())
}

/// The duties that involve the kernel after set-up: a new address, a neighbour, cookies, the exit.
fn assert_it_does_its_duties(bed: &Testbed, mut server: Server) -> Outcome {
    for (first, client) in targets(bed).into_iter().zip(bed.client.addresses()) {
        let added = SocketAddr::new(spare_address(first.ip(), 10), PORT);
        // The client then never asks for the server, whose kernel so learns nothing of it unasked.
        (bed.client).run(&format!(
            "ip neighbour add {} lladdr 02:00:00:00:00:01 dev client0",
            added.ip()
        ))?;
        bed.server.add_address(added.ip())?;
        eventually("the new address is served", || {
            Ok(connect(&bed.client, added).is_ok())
        })?;
        eventually("the client is resolved", || {
            greet(&bed.client, added)?;
            let entry = bed.server.run(&format!("ip neighbour show {client}"))?;
            Ok(entry.contains("lladdr"))
        })?;
    }
    bed.client.set_offloads("gro on")?;
    (server.process).wait_for_line("now answers SYNs", TIMEOUT)?;
    greet(&bed.client, targets(bed)[0])?;
    server.process.signal(libc::SIGTERM)?;
    assert!(server.process.wait(TIMEOUT)?.success());
    assert!(!bed.server.has_xdp_program()?);
    Ok(())
}

#[test]
fn the_smallest_set_of_capabilities_is_enough() -> Outcome {
    let bed = Testbed::new()?;
    let server = start(&bed, &with_only(&SMALLEST_SET), "--xdp-cookies always")?;
    assert_it_does_its_duties(&bed, server)
}

#[test]
fn no_capability_of_the_smallest_set_can_be_left_out() -> Outcome {
    let bed = Testbed::new()?;
    for missing in SMALLEST_SET {
        let rest: Vec<_> = SMALLEST_SET.into_iter().filter(|c| *c != missing).collect();
        let command = serve_command(&bed, &with_only(&rest), &format!("--listen {PORT}"));
        assert_refused(command, &format!("CAP_{}", missing.to_uppercase()), "root");
    }
    let command = serve_command(&bed, &with_only(&SMALLEST_SET), "--listen 80");
    assert_refused(command, "CAP_NET_BIND_SERVICE", "above 1023");
    Ok(())
}

#[test]
fn root_becomes_the_user_on_every_thread_and_goes_on_serving() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let flags = format!("--listen 80 --user {USER} --xdp-cookies always");
    let server = start(&bed, "setpriv --groups=0,1", &flags)?;
    assert_every_thread_is_only(USER, &server)?;
    assert_it_does_its_duties(&bed, server)
}

#[test]
fn a_user_with_capabilities_can_shed_them() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let server = start(&bed, &with_only(&SMALLEST_SET), &format!("--user {USER}"))?;
    assert_every_thread_is_only(USER, &server)?;
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn it_does_not_serve_if_it_cannot_become_the_user() -> Outcome {
    let bed = Testbed::new()?;
    let flags = |user| format!("--listen {PORT} --user {user}");
    let unknown = serve_command(&bed, "", &flags("no-such-user"));
    assert_refused(unknown, "no-such-user", "getent passwd");
    let forbidden = serve_command(&bed, &with_only(&SMALLEST_SET), &flags("54322"));
    assert_refused(forbidden, "cannot become", "CAP_SETUID");
    assert!(!bed.server.has_xdp_program()?);
    Ok(())
}
