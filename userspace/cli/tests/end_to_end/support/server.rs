//! `shunt serve` on a testbed.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::thread;
use std::time::Duration;

use shunt_testbed::{Process, Testbed, wait_until};

pub const SHUNT: &str = env!("CARGO_BIN_EXE_shunt");
pub const PORT: u16 = 8080;
/// How long anything may take. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(30);

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Runs `check` once for each family on one queue and on two, as tests of their own.
macro_rules! on_every_setup {
    ($check:ident) => {
        mod $check {
            use $crate::support::server::{Outcome, Setup};

            $crate::support::server::on_every_setup!($check: one_queue_ipv4 1 false, one_queue_ipv6 1 true);
            $crate::support::server::on_every_setup!($check: two_queues_ipv4 2 false, two_queues_ipv6 2 true);
        }
    };
    ($check:ident: $($name:ident $queues:literal $ipv6:literal),*) => {$(
        #[test]
        fn $name() -> Outcome {
            super::$check(Setup { queues: $queues, ipv6: $ipv6 })
        }
    )*};
}
pub(crate) use on_every_setup;

#[derive(Clone, Copy)]
pub struct Setup {
    pub queues: u32,
    pub ipv6: bool,
}

impl Setup {
    pub fn testbed(self) -> shunt_testbed::Builder {
        Testbed::builder().queues(self.queues)
    }

    pub fn target(self, bed: &Testbed) -> SocketAddr {
        targets(bed)[usize::from(self.ipv6)]
    }
}

/// Where the server listens, over IPv4 and over IPv6.
pub fn targets(bed: &Testbed) -> [SocketAddr; 2] {
    bed.server.addresses().map(|address| (address, PORT).into())
}

/// An address of the test network that no host has. `number` is 10 or more.
pub fn spare_address(family_of: IpAddr, number: u16) -> IpAddr {
    let [high, low] = number.to_be_bytes();
    match family_of {
        IpAddr::V4(_) => [198, 18, high, low].into(),
        IpAddr::V6(_) => [0x2001, 0xdb8, 0, 0, 0, 0, 0, number].into(),
    }
}

/// `shunt serve` on the server's interface, run through the words of `wrapper` if there are any.
pub fn serve_command(bed: &Testbed, wrapper: &str, flags: &str) -> Command {
    let mut words = wrapper.split_whitespace().chain([SHUNT]);
    let mut command = bed.server.command(words.next().unwrap());
    command
        .args(words)
        .args(["serve", "--iface", bed.server.interface()]);
    command.args(flags.split_whitespace());
    command
}

/// A server that has said it is ready. If its test fails, what it printed is shown.
pub struct Server {
    pub process: Process,
    pub ready_line: String,
}

impl Server {
    /// Listens on [`PORT`] of every address.
    pub fn start(bed: &Testbed, flags: &str) -> Outcome<Self> {
        Self::listening(bed, &format!("--listen {PORT} {flags}"))
    }

    /// `flags` must make it listen on [`PORT`] of some address.
    pub fn listening(bed: &Testbed, flags: &str) -> Outcome<Self> {
        let process = Process::spawn(serve_command(bed, "", flags))?;
        let ready_line = process.wait_for_line(&format!(":{PORT}"), TIMEOUT)?;
        Ok(Self {
            process,
            ready_line,
        })
    }

    /// Runs `work` while every thread of the server is stopped, so that frames pile up.
    pub fn while_stopped(&mut self, work: impl FnOnce() -> Outcome) -> Outcome {
        self.process.signal(libc::SIGSTOP)?;
        let tasks = format!("/proc/{}/task", self.process.id());
        eventually("the server stops", || {
            let state = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("stat"));
            let mut states = std::fs::read_dir(&tasks)?.map(|task| task.and_then(state));
            Ok(states.all(|state| state.is_ok_and(|state| state.contains(") T "))))
        })?;
        work()?;
        Ok(self.process.signal(libc::SIGCONT)?)
    }

    /// `/proc/PID/task/*/status`. The thread that printed the ready line may end meanwhile.
    pub fn thread_statuses(&self) -> Outcome<Vec<String>> {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.process.id()))?.flatten();
        Ok(tasks
            .flat_map(|task| std::fs::read_to_string(task.path().join("status")))
            .collect())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The test harness shows this only for a test that failed.
        let state = if self.process.is_running() {
            "running"
        } else {
            "ended"
        };
        let test = thread::current().name().unwrap_or_default().to_owned();
        eprintln!(
            "the server of {test} ({state}) printed:\n{}",
            self.process.output()
        );
    }
}

/// Waits for something that the server does in its own time.
pub fn eventually(what: &str, mut holds: impl FnMut() -> Outcome<bool>) -> Outcome {
    let settled = wait_until(TIMEOUT, || {
        holds().map(|holds| holds.then_some(())).transpose()
    });
    settled.unwrap_or_else(|| Err(format!("waited in vain until {what}").into()))
}

#[track_caller]
pub fn assert_kernel_carried_no_tcp(bed: &Testbed) {
    for counter in ["TcpInSegs", "TcpOutSegs", "TcpPassiveOpens"] {
        assert_eq!(bed.server.kernel_counter(counter).unwrap(), 0, "{counter}");
    }
}

/// The first two CPUs that the tests may use.
pub fn two_cpus() -> [usize; 2] {
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    assert!(cpus.len() >= 2, "this test needs two CPUs");
    [cpus[0].id, cpus[1].id]
}
