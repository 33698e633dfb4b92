//! The daemon as a command: its errors, the background, SIGHUP and systemd.

use std::os::unix::net::UnixDatagram;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shunt_ipc::Peer;
use shunt_testbed::output_of;

use super::super::Scratch;
use super::peer::Order;
use super::{GROUP, SHOP, Site, assert_says, raw_client, ready};
use crate::start_errors::assert_refused;
use crate::support::server::{Outcome, TIMEOUT, eventually};

#[test]
fn a_start_that_cannot_work_names_the_remedy() -> Outcome {
    let site = Site::new(1)?;
    for (flags, cause, remedy) in [
        ("--group no-such-group", "no-such-group", "getent group"),
        ("--listen 80", "`listen` is set", "bind its own port"),
        ("--root /srv", "serves no HTTP", "shunt serve"),
    ] {
        assert_refused(site.daemon_command("", flags), cause, remedy);
    }
    assert!(!site.0.server.has_xdp_program()?);
    let _daemon = site.daemon("")?;
    assert_refused(site.daemon_command("", ""), "already", "--replace");
    Ok(())
}

/// A daemon that is not this process's child, and is killed when this is dropped.
struct Detached(Pid);

impl Detached {
    fn current(site: &Site) -> Outcome<Pid> {
        let process = Peer::of(&raw_client::connect(site)?.0)?.process;
        Ok(Pid::from_raw(process.ok_or("the daemon has no number")?))
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }
}

#[test]
fn in_the_background_it_replaces_itself_on_sighup() -> Outcome {
    let site = Site::new(1)?;
    let flags = format!("--group {GROUP} --background");
    assert_says(
        &output_of(&mut site.daemon_command("", &flags))?,
        &["ready: daemon"],
    );
    let old = Detached(Detached::current(&site)?);
    let _shop = site.service(SHOP, "shop")?;
    let mut kept = site.connect(SHOP.1, Order::Echo)?;
    kill(old.0, Signal::SIGHUP)?;
    eventually("a new daemon has the socket", || {
        Ok(Detached::current(&site).is_ok_and(|process| process != old.0))
    })?;
    let _new = Detached(Detached::current(&site)?);
    kept.echo(1000)?;
    site.assert_serves(SHOP.1, "shop")
}

#[test]
fn systemd_hears_that_it_is_ready_before_any_service_attaches() -> Outcome {
    let (site, path) = (Site::new(1)?, Scratch::new());
    let systemd = UnixDatagram::bind(&path.0)?;
    systemd.set_read_timeout(Some(TIMEOUT))?;
    let mut command = site.daemon_command("", "");
    command.env("NOTIFY_SOCKET", &path.0);
    let _daemon = ready(shunt_testbed::Process::spawn(command)?)?;
    let mut message = [0; 1024];
    while !message.starts_with(b"READY=1") {
        systemd.recv(&mut message)?;
    }
    Ok(())
}
