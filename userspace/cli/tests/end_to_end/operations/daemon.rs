//! `shunt daemon`, with services that run as other users and Linux clients.

mod access;
mod command;
mod descriptors;
mod fuzz;
mod inspection;
mod isolation;
mod peer;
mod raw_client;
mod service;
mod upgrades;

use std::env;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use shunt_testbed::{Process, Testbed};

use self::peer::{Order, Peer};
use super::{ROLE, json, role_command};
use crate::support::server::{Outcome, SHUNT, Server, TIMEOUT, eventually};

const GROUP: u32 = 61_100;
/// Two members of [`GROUP`], and the ports of their services.
const SHOP: (u32, u16) = (61_101, 7001);
const BLOG: (u32, u16) = (61_102, 7002);

/// A test's network. In the process of a service, this runs the service instead.
struct Site(Testbed);

impl Site {
    fn new(queues: u32) -> Outcome<Self> {
        if let Ok(role) = env::var(ROLE) {
            service::run(&role);
        }
        Ok(Self(Testbed::builder().queues(queues).build()?))
    }

    fn daemon_command(&self, wrapper: &str, flags: &str) -> Command {
        let line = format!("env {wrapper} {SHUNT} daemon --iface server0 {flags}");
        self.0.server.command_line(&line)
    }

    fn daemon_as(&self, wrapper: &str, flags: &str) -> Outcome<Server> {
        ready(Process::spawn(self.daemon_command(wrapper, flags))?)
    }

    /// It admits [`GROUP`], and gives up root as the package's unit does.
    fn daemon(&self, flags: &str) -> Outcome<Server> {
        self.daemon_as("", &format!("--group {GROUP} --user 61199 {flags}"))
    }

    fn spawn_service(&self, wrapper: &str, role: &str) -> Outcome<Process> {
        Ok(Process::spawn(role_command(&self.0, wrapper, role)?)?)
    }

    /// `name` is how it greets, and may be followed by [options](service::run).
    fn service(&self, (user, port): (u32, u16), name: &str) -> Outcome<Server> {
        ready(self.spawn_service(&as_member(user), &format!("{port} {name}"))?)
    }

    /// Why a service does not start.
    fn refusal(&self, wrapper: &str, role: &str) -> Outcome<String> {
        let mut service = self.spawn_service(wrapper, role)?;
        let line = service.wait_for_line("failed: ", TIMEOUT)?;
        assert!(!service.wait(TIMEOUT)?.success());
        Ok(line)
    }

    fn address(&self, port: u16) -> SocketAddr {
        (self.0.server.ipv4(), port).into()
    }

    fn connect(&self, port: u16, order: Order) -> Outcome<Peer> {
        Peer::open(&self.0.client, self.address(port), order)
    }

    /// Checks that the service of this name answers a new client, and not through the kernel.
    fn assert_serves(&self, port: u16, name: &str) -> Outcome {
        let before = self.kernel_opens()?;
        let mut peer = self.connect(port, Order::Echo)?;
        assert_eq!(peer.greeting, name);
        peer.echo(100_000)?;
        assert_eq!(self.kernel_opens()?, before);
        Ok(())
    }

    fn kernel_opens(&self) -> Outcome<u64> {
        Ok(self.0.server.kernel_counter("TcpPassiveOpens")?)
    }

    /// What `shunt stats` says of the attached processes.
    fn processes(&self) -> Outcome<Vec<Value>> {
        let stats = json(&self.0.server, "stats")?;
        Ok(stats["processes"].as_array().ok_or("no processes")?.clone())
    }

    fn usage(&self, service: &Server, figure: &str) -> Outcome<Value> {
        let mut processes = self.processes()?.into_iter();
        let process = processes.find(|it| it["pid"] == service.process.id());
        Ok(process.unwrap_or_default()[figure].clone())
    }

    fn wait_for_processes(&self, count: usize) -> Outcome {
        eventually("the daemon has noticed", || {
            Ok(self.processes()?.len() == count)
        })
    }

    fn wait_for_listener(&self, service: &Server) -> Outcome {
        eventually("the daemon has the listener", || {
            Ok(self.usage(service, "ports")?[0].is_number())
        })
    }
}

/// Runs `work` on the server's host, on a thread that has become `user`.
fn as_thread_of<T: Send>(
    site: &Site,
    user: u32,
    work: impl FnOnce() -> Outcome<T> + Send,
) -> Outcome<T> {
    site.0.server.enter(|| {
        // SAFETY: takes no pointers. Unlike libc's wrapper, the bare call changes only this thread.
        let outcome = unsafe { libc::syscall(libc::SYS_setresuid, user, user, 0) };
        assert_eq!(outcome, 0);
        work()
    })
}

fn ready(process: Process) -> Outcome<Server> {
    let ready_line = process.wait_for_line("ready: ", TIMEOUT)?;
    Ok(Server {
        process,
        ready_line,
    })
}

/// [`GROUP`] is only a supplementary group of this user.
fn as_member(user: u32) -> String {
    format!("setpriv --reuid={user} --regid={user} --groups={GROUP} --pdeathsig=keep")
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{text}");
}
