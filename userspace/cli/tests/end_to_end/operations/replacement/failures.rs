//! A replacement that fails changes nothing, and a death leaves the host reachable.

use std::env;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use nix::net::if_::if_nametoindex;
use shunt_testbed::{Process, Testbed, output_of};

use super::super::trust::{SERVICE, STRANGER, as_capable_user, as_user};
use super::super::{ROLE, role_command, shunt, total};
use super::{Download, LONG_TIMEOUTS, assert_detaches, assert_exits_well, replace};
use crate::start_errors::assert_refused;
use crate::support::http::{connect, curl, greet};
use crate::support::server::*;

fn control_socket(index: u32) -> String {
    format!("shunt/if:{index}/replace")
}

fn assert_serves(bed: &Testbed) -> Outcome {
    greet(&bed.client, targets(bed)[0])?;
    output_of(&mut curl(
        &bed.server,
        ([127, 0, 0, 1], PORT).into(),
        "/plaintext",
    ))?;
    bed.client
        .run(&format!("ping -c 1 -W 20 {}", bed.server.ipv4()))?;
    total(&bed.server, "http/requests").map(drop)
}

#[test]
fn what_cannot_be_done_is_refused_by_name() -> Outcome {
    let bed = Testbed::new()?;
    let narrow = format!("--listen {}:81", bed.server.ipv4());
    let mut old = replace(&bed, &narrow)?;
    let download = Download::begin(&bed, targets(&bed)[0])?;
    let _taken = bed
        .server
        .enter(|| std::net::TcpListener::bind("0.0.0.0:82"))?;
    for (attempts, (flags, cause, remedy)) in (0..).zip([
        (
            "--attach-mode generic",
            "`attach-mode` cannot change",
            "restart",
        ),
        ("--frame-size 4096", "`frame-size` cannot change", "restart"),
        (
            "--receive-frames 2048",
            "`receive-frames` cannot change",
            "restart",
        ),
        ("--huge-pages", "`huge-pages` cannot change", "restart"),
        ("--busy-poll", "`busy-poll` cannot change", "restart"),
        ("--listen 81", "`listen` cannot widen", "restart"),
        ("--listen 82", "port 82 is already in use", "ss -tanp"),
        ("--user nobody-at-all", "there is no user", "getent"),
    ]) {
        let flags = format!("--listen {PORT} --replace {flags}");
        assert_refused(serve_command(&bed, "", &flags), cause, remedy);
        eventually("the old one has noticed", || {
            Ok(old.process.output().matches("keeps serving").count() > attempts)
        })?;
        assert_serves(&bed)?;
    }
    assert_refused(
        serve_command(&bed, "", "--listen 80 --replace --max-connections many"),
        "max-connections",
        "many",
    );
    let doctor = output_of(&mut shunt(
        &bed.server,
        &format!("doctor --replace --listen {PORT}"),
    ))?;
    assert!(doctor.contains("can be replaced"), "{doctor}");
    download.finish()?;
    old.process.signal(libc::SIGTERM)?;
    assert_exits_well(old)?;
    assert_detaches(&bed)
}

/// Has strace kill a thread as it enters its `count`th `call`.
fn killing_at(call: &str, count: u32) -> String {
    format!("strace -o /dev/null -e trace={call} -e inject={call}:signal=KILL:when={count}")
}

#[test]
fn the_old_process_outlives_the_new_one_at_every_step() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let old = replace(&bed, "")?;
    let (mut download, mut deaths) = (Download::begin(&bed, targets(&bed)[0])?, 0);
    // Each piece of each message is one `sendmsg`, and the last is the commit.
    for count in 1.. {
        let flags = format!("--listen {PORT} --replace");
        let mut new = Process::spawn(serve_command(&bed, &killing_at("sendmsg", count), &flags))?;
        let is_ready = |new: &Process| new.output().contains("ready: ");
        eventually("it dies or is ready", || {
            Ok(!new.is_running() || is_ready(&new))
        })?;
        download.read(1 << 20)?;
        assert_serves(&bed)?;
        if is_ready(&new) {
            assert!(deaths >= 7, "{deaths}");
            download.finish()?;
            assert_exits_well(old)?;
            break;
        }
        deaths += 1;
    }
    assert_detaches(&bed)
}

#[test]
fn the_new_process_outlives_the_old_one_at_every_step() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    // The hand-over state is three calls and `Parked` two. The frame channels come by the
    // fourth `recvmsg` at the earliest.
    let steps = (1..=5).map(|count| ("sendmsg", count));
    for (call, count) in steps.chain([("recvmsg", 4)]) {
        let mut old = replace(&bed, "")?;
        let mut control = None;
        // A thread takes its name only when it first runs.
        eventually("the control thread runs", || {
            let mut threads = old.thread_statuses()?.into_iter();
            control = threads.find(|status| status.contains("shunt-control"));
            Ok(control.is_some())
        })?;
        let control = control.unwrap_or_default();
        let thread = control.lines().find_map(|line| line.strip_prefix("Pid:"));
        let line = format!(
            "{} -p {}",
            killing_at(call, count),
            thread.ok_or("no control thread")?
        );
        let strace = Process::spawn(bed.server.command_line(&line))?;
        strace.wait_for_line("attached", TIMEOUT)?;
        let mut new = replace(&bed, "")?;
        assert_eq!(old.process.wait(TIMEOUT)?.code(), None, "{call} {count}");
        assert_serves(&bed)?;
        new.process.signal(libc::SIGTERM)?;
        assert_exits_well(new)?;
    }
    assert_detaches(&bed)
}

#[test]
fn either_may_die_while_the_old_one_drains() -> Outcome {
    let bed = Testbed::new()?;
    let mut first = replace(&bed, "")?;
    let lost = Download::begin(&bed, targets(&bed)[0])?;
    let mut second = replace(&bed, "")?;
    first.process.signal(libc::SIGKILL)?;
    assert!(lost.finish().is_err());
    assert_serves(&bed)?;

    let _held = Download::begin(&bed, targets(&bed)[0])?;
    let mut third = replace(&bed, "")?;
    third.process.signal(libc::SIGKILL)?;
    assert_eq!(second.process.wait(TIMEOUT)?.code(), Some(1));
    assert!(
        second
            .process
            .output()
            .contains("the process that replaced this one has ended")
    );
    assert_detaches(&bed)
}

#[test]
fn the_newest_ones_grace_resets_the_older_ones_connections() -> Outcome {
    let bed = Testbed::new()?;
    let mut old = replace(&bed, "--header-timeout 1h")?;
    let mut silent = connect(&bed.client, targets(&bed)[0])?;
    silent.write_all(b"GET /plain")?;
    eventually("all is acknowledged", || {
        Ok(bed.client.run("ss -Hti")?.contains("bytes_acked:11 "))
    })?;
    let mut new = replace(&bed, "--shutdown-timeout 100ms")?;
    new.process.signal(libc::SIGTERM)?;
    let end = silent.read(&mut [0]).map_err(|error| error.kind());
    assert_eq!(end, Err(std::io::ErrorKind::ConnectionReset));
    assert_eq!(old.process.wait(TIMEOUT)?.code(), Some(1));
    assert_exits_well(new)?;
    assert_detaches(&bed)
}

#[test]
fn only_root_and_the_servers_own_user_may_ask() -> Outcome {
    let bed = Testbed::new()?;
    let flags = format!("--listen {PORT} --replace {LONG_TIMEOUTS}");
    let start = |wrapper: &str| -> Outcome<Process> {
        let server = Process::spawn(serve_command(&bed, wrapper, &flags))?;
        server.wait_for_line("ready: ", TIMEOUT)?;
        Ok(server)
    };
    let mut servers = vec![start(&as_capable_user(SERVICE))?];
    let stranger = || serve_command(&bed, &as_capable_user(STRANGER), &flags);
    assert_refused(stranger(), "belongs to user 61001", "sudo");
    servers.extend([start(&as_capable_user(SERVICE))?, start("")?]);
    assert_refused(
        stranger(),
        "keeps serving",
        "only root or the server's own user",
    );
    for server in &mut servers[..2] {
        assert!(server.wait(TIMEOUT)?.success());
    }
    assert_serves(&bed)
}

#[test]
fn a_stranger_with_the_name_is_not_believed() -> Outcome {
    if env::var(ROLE).is_ok() {
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(control_socket(
            if_nametoindex("server0")?,
        ))?)?;
        println!("has the name");
        for stream in listener.incoming() {
            assert_eq!(stream?.read(&mut [0])?, 0);
        }
    }
    let bed = Testbed::new()?;
    let mut stranger = Process::spawn(role_command(&bed, &as_user(STRANGER), "stranger")?)?;
    stranger.wait_for_line("has the name", TIMEOUT)?;
    let old = replace(&bed, "")?;
    let again = serve_command(&bed, "", &format!("--listen {PORT} --replace"));
    assert_refused(again, "user 61002 that runs no stack", "ss -xlp");
    assert!(stranger.is_running());
    drop(stranger);
    let name = control_socket(bed.server.ifindex()?);
    let has_name = || Ok(bed.server.run("ss -xl")?.contains(&name));
    eventually("the server has the name", has_name)?;
    let _new = replace(&bed, "")?;
    assert_exits_well(old)
}

#[test]
fn a_server_with_no_control_socket_is_told_from_none() -> Outcome {
    let bed = Testbed::new()?;
    let mut holders = Vec::new();
    for name in [
        &control_socket(bed.server.ifindex()?),
        "shunt/server0/replace",
    ] {
        // A socket that has the name and does not listen refuses as no socket does.
        let name = SocketAddr::from_abstract_name(name)?;
        let holder = bed.server.enter(|| UnixListener::bind_addr(&name))?;
        // SAFETY: the call takes no pointer.
        unsafe { libc::shutdown(std::os::fd::AsRawFd::as_raw_fd(&holder), libc::SHUT_RD) };
        holders.push(holder);
    }
    let _old = replace(&bed, "")?;
    let again = serve_command(&bed, "", &format!("--listen {PORT} --replace"));
    assert_refused(again, "from before live replacement", "restart");
    assert_serves(&bed)
}

/// Asks where release 0.1.0 does.
pub(super) fn say_hello(bed: &Testbed, version: u32) -> Outcome<UnixStream> {
    let name = SocketAddr::from_abstract_name("shunt/server0/replace")?;
    let mut stream = bed.server.enter(|| UnixStream::connect_addr(&name))?;
    let json = format!(r#"{{"version":{version}}}"#);
    stream.write_all(&[&(json.len() as u64).to_le_bytes(), json.as_bytes()].concat())?;
    Ok(stream)
}

#[test]
fn another_version_and_a_second_new_process_are_refused() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "")?;

    let mut answer = Vec::new();
    say_hello(&bed, 9999)?.read_to_end(&mut answer)?;
    assert!(String::from_utf8_lossy(&answer).contains("in version 9999, so restart it"));

    let mut slow_new_process = say_hello(&bed, 1)?;
    slow_new_process.read_exact(&mut [0; 8])?;
    let again = serve_command(&bed, "", &format!("--listen {PORT} --replace"));
    assert_refused(again, "is already replacing it", "wait");
    assert_serves(&bed)?;
    drop(slow_new_process);
    old.process.wait_for_line("keeps serving", TIMEOUT)?;
    let _new = replace(&bed, "")?;
    assert_exits_well(old)
}
