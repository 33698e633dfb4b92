//! `--background`, and a reload on SIGHUP.

use std::fs;

use shunt_testbed::{Process, Testbed};

use super::super::Scratch;
use super::{Download, LONG_TIMEOUTS, assert_exits_well, replace};
use crate::support::http::greet;
use crate::support::server::*;

/// Ends the test bed's newest server, which is in no process group that the test made.
struct Daemon<'a>(&'a Testbed);

impl Daemon<'_> {
    fn pid(&self) -> Outcome<String> {
        let listeners = self.0.server.run("ss -Hxlp src @shunt/if:*/replace")?;
        let pid = listeners
            .split("pid=")
            .nth(1)
            .and_then(|rest| rest.split(',').next());
        Ok(pid.ok_or(&*listeners)?.to_owned())
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        let _ = self
            .pid()
            .map(|pid| self.0.server.run(&format!("kill -KILL {pid}")));
    }
}

#[test]
fn in_the_background_it_leaves_the_session_and_the_output_of_its_starter() -> Outcome {
    let bed = Testbed::new()?;
    let (old, daemon) = (replace(&bed, "")?, Daemon(&bed));
    let flags = format!("--listen {PORT} --replace --background");
    let mut starter = Process::spawn(serve_command(&bed, "", &flags))?;
    assert!(starter.wait(TIMEOUT)?.success());
    starter.wait_for_line("ready: ", TIMEOUT)?;
    assert_exits_well(old)?;
    let pid = daemon.pid()?;
    let status = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // The session, and no controlling terminal.
    assert_eq!(
        Vec::from_iter(status.split(' ').skip(5).take(2)),
        [&pid, "0"]
    );
    for descriptor in 0..3 {
        eventually("it has let go of the output", || {
            Ok(fs::read_link(format!("/proc/{pid}/fd/{descriptor}"))? == *"/dev/null")
        })?;
    }
    let mut failing = Process::spawn(serve_command(&bed, "", &format!("{flags} --busy-poll")))?;
    assert_eq!(failing.wait(TIMEOUT)?.code(), Some(1));
    failing.wait_for_line("`busy-poll` cannot change", TIMEOUT)?;
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn sighup_reloads_the_settings_file_unless_it_is_wrong() -> Outcome {
    let (bed, file) = (Testbed::new()?, Scratch::new());
    fs::write(&file.0, format!("listen = {PORT}"))?;
    let _daemon = Daemon(&bed);
    let mut old = Server::listening(&bed, &format!("{LONG_TIMEOUTS} --config {file}"))?;
    let download = Download::begin(&bed, targets(&bed)[0])?;

    fs::write(&file.0, "listen = 'nowhere'")?;
    old.process.signal(libc::SIGHUP)?;
    old.process.wait_for_line("the reload failed", TIMEOUT)?;
    greet(&bed.client, targets(&bed)[0])?;

    fs::write(&file.0, format!("listen = [{PORT}, 81]"))?;
    old.process.signal(libc::SIGHUP)?;
    old.process.wait_for_line("reloaded on SIGHUP", TIMEOUT)?;
    greet(&bed.client, (bed.server.ipv4(), 81).into())?;
    old.process.signal(libc::SIGHUP)?;
    download.finish()?;
    // The new process keeps the output open.
    old.process.wait_for_line("stopped", TIMEOUT)?;
    eventually("the old process exits", || Ok(!old.process.is_running()))?;
    assert_eq!(
        old.process.output().matches("reloaded on SIGHUP").count(),
        1
    );
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn sighup_reloads_after_the_interface_is_renamed() -> Outcome {
    let bed = Testbed::new()?;
    let (mut old, _daemon) = (Server::start(&bed, "")?, Daemon(&bed));
    for line in ["server0 down", "server0 name other0", "other0 up"] {
        bed.server.run(&format!("ip link set {line}"))?;
    }
    old.process.wait_for_line("is now other0", TIMEOUT)?;
    // The supervisor accepts this client, so it has finished with the change.
    greet(&bed.server, ([127, 0, 0, 1], PORT).into())?;
    old.process.signal(libc::SIGHUP)?;
    old.process.wait_for_line("reloaded on SIGHUP", TIMEOUT)?;
    eventually("the old process exits", || Ok(!old.process.is_running()))?;
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn sighup_is_logged_and_survived_without_privileges() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = Server::start(&bed, "--user nobody")?;
    server.process.signal(libc::SIGHUP)?;
    server
        .process
        .wait_for_line("cannot reload on SIGHUP (`user`", TIMEOUT)?;
    greet(&bed.client, targets(&bed)[0])
}
