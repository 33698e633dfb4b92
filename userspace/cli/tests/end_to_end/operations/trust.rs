//! Whom each end of the inspection socket believes.

use std::env;
use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::process::Command;

use nix::net::if_::if_nametoindex;
use shunt_testbed::{Process, Testbed, output_of};

use super::{ROLE, role_command, shunt, total};
use crate::start_errors::assert_refused;
use crate::support::http::greet;
use crate::support::server::*;

pub(super) const SERVICE: u32 = 61_001;
pub(super) const STRANGER: u32 = 61_002;

pub(super) fn as_user(user: u32) -> String {
    format!("setpriv --reuid={user} --regid={user} --clear-groups --pdeathsig=keep")
}

pub(super) fn as_capable_user(user: u32) -> String {
    let (user, capabilities) = (as_user(user), "+bpf,+perfmon,+net_admin,+net_raw,+ipc_lock");
    format!("{user} --inh-caps={capabilities} --ambient-caps={capabilities}")
}

fn stats_as(bed: &Testbed, user: u32) -> Command {
    let line = format!("{} {SHUNT} stats --iface server0", as_user(user));
    bed.server.command_line(&line)
}

#[test]
fn root_and_its_own_user_reach_a_service_that_is_not_roots() -> Outcome {
    let bed = Testbed::new()?;
    let wrapper = as_capable_user(SERVICE);
    let server = Process::spawn(serve_command(&bed, &wrapper, &format!("--listen {PORT}")))?;
    server.wait_for_line("ready: ", TIMEOUT)?;
    greet(&bed.client, targets(&bed)[0])?;
    assert_eq!(total(&bed.server, "http/requests")?, 1);
    assert!(output_of(&mut stats_as(&bed, SERVICE))?.contains("http.requests"));
    assert_refused(stats_as(&bed, STRANGER), "belongs to user 61001", "sudo");
    Ok(())
}

#[test]
fn a_stranger_with_the_name_is_not_believed_and_the_server_takes_it_later() -> Outcome {
    if env::var(ROLE).is_ok() {
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!(
            "shunt/if:{}",
            if_nametoindex("server0")?
        ))?)?;
        println!("has the name");
        for stream in listener.incoming() {
            let _ = stream?.write_all(b"{\"Err\":\"the stranger's words\"}\n");
        }
    }
    let bed = Testbed::new()?;
    let stranger = Process::spawn(role_command(&bed, &as_user(STRANGER), "stranger")?)?;
    stranger.wait_for_line("has the name", TIMEOUT)?;
    let _server = Server::start(&bed, "")?;
    greet(&bed.client, targets(&bed)[0])?;
    for command in ["stats", "conns", "top", "capture -w -"] {
        assert_refused(
            shunt(&bed.server, command),
            "user 61002 that runs no stack",
            "ss -xlp",
        );
    }
    drop(stranger);
    eventually("the server has the name", || {
        Ok(total(&bed.server, "http/requests").is_ok_and(|requests| requests == 1))
    })
}

#[test]
fn each_of_an_interfaces_names_leads_to_its_server() -> Outcome {
    let bed = Testbed::new()?;
    let names = ["uplink", "a-name-that-is-too-long-for-an-ioctl"];
    for name in names {
        (bed.server).run(&format!("ip link property add dev server0 altname {name}"))?;
    }
    for served in names {
        let _server = Server::start(&bed, &format!("--iface {served}"))?;
        for asked in names.into_iter().chain(["server0"]) {
            let table = bed.server.run(&format!("{SHUNT} stats --iface {asked}"))?;
            assert!(table.starts_with("server0: "), "{table}");
        }
    }
    Ok(())
}
