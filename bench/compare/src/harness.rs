//! What every scenario needs: two CPUs, a testbed, a server on one side and load on the other.

use std::time::Duration;
use std::{fs, io, thread};

use shunt::Builder;
use shunt_netns::{Host, Testbed};

use super::servers::{Running, Server, http_address};
use shunt_load::{Plan, Report, Session, Url, request};

pub const CONNECTIONS: u32 = 200;
pub const WARM_UP: Duration = Duration::from_millis(400);

pub struct Harness {
    pub quick: bool,
    pub server_cpu: usize,
    pub client_cpu: usize,
}

/// One stretch of load.
pub struct Trial {
    pub report: Report,
    /// Over both CPUs, spinning included, since on a veth each does part of the other's work.
    pub cpu_micros_per_request: f64,
}

impl Harness {
    pub fn new(quick: bool) -> io::Result<Self> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let [first, ..] = cores[..] else {
            return Err(io::Error::other("cannot list the CPUs: check the affinity"));
        };
        // Two threads of one core would slow each other down.
        let siblings = |cpu: usize| {
            let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
            fs::read_to_string(path).ok()
        };
        let others = || cores[1..].iter().map(|core| core.id);
        let second = others().find(|cpu| siblings(*cpu) != siblings(first.id));
        let problem = "the server and the client need a CPU each: use a machine with two";
        let client_cpu = (second.or(others().next())).ok_or(io::Error::other(problem))?;
        // Says once, and not for each scenario, that root or `ip` is missing.
        Testbed::new()?;
        Ok(Self {
            quick,
            server_cpu: first.id,
            client_cpu,
        })
    }

    /// This many rounds, or one in a quick run.
    pub fn rounds(&self, rounds: u32) -> std::ops::Range<u32> {
        0..if self.quick { 1 } else { rounds }
    }

    /// This long, or half of it in a quick run.
    pub fn seconds(&self, seconds: f64) -> Duration {
        Duration::from_secs_f64(if self.quick { seconds / 2.0 } else { seconds })
    }

    /// A veth pair without the offloads that AF_XDP cannot use, so that every stack makes and
    /// checks its own checksums and segments.
    pub fn testbed(&self) -> io::Result<Testbed> {
        let bed = Testbed::new()?;
        for host in [&bed.server, &bed.client] {
            host.set_offloads("tx off tso off gso off gro off")?;
        }
        Ok(bed)
    }

    /// Starts `server` on the server's CPU.
    pub fn start(&self, server: &Server, bed: &Testbed) -> io::Result<Running> {
        server.start(&bed.server, Some(self.server_cpu))
    }

    /// Runs `work` in the client's namespace on the client's CPU.
    pub fn as_client<T: Send>(&self, bed: &Testbed, work: impl FnOnce() -> T + Send) -> T {
        bed.client.enter(|| {
            core_affinity::set_for_current(core_affinity::CoreId {
                id: self.client_cpu,
            });
            work()
        })
    }

    /// Starts load that lasts until the session is dropped.
    pub fn start_load(&self, bed: &Testbed, plan: Plan) -> io::Result<Session> {
        let builder = Builder::new(bed.client.interface()).cpus([self.client_cpu]);
        bed.client.enter(|| Session::start(builder, plan))
    }

    /// Warms up, then measures. A failed request fails the trial, for it would spoil the figure.
    pub fn load(&self, bed: &Testbed, plan: Plan, time: Duration) -> io::Result<Trial> {
        let mut session = self.start_load(bed, plan)?;
        thread::sleep(WARM_UP);
        session.begin_measuring()?;
        let busy_before = self.busy_time()?;
        thread::sleep(time);
        let busy = self.busy_time()? - busy_before;
        let report = session.finish()?;
        report.require_replies()?;
        if report.errors.values().any(|count| *count > 0) {
            let errors = report.describe_errors();
            return Err(io::Error::other(format!("requests failed: {errors}")));
        }
        Ok(Trial {
            cpu_micros_per_request: busy.as_secs_f64() * 1e6 / report.requests as f64,
            report,
        })
    }

    /// One trial against a new server on a new testbed, so that none inherits another's state.
    pub fn trial(
        &self,
        server: &Server,
        plan: impl Fn(&Host) -> Plan,
        seconds: f64,
    ) -> io::Result<Trial> {
        let bed = self.testbed()?;
        let _running = self.start(server, &bed)?;
        let trial = self.load(&bed, plan(&bed.server), self.seconds(seconds));
        trial.map_err(|error| io::Error::other(format!("{}: {error}", server.name)))
    }

    /// The time that the two CPUs have spent in programs, the kernel and interrupts.
    pub fn busy_time(&self) -> io::Result<Duration> {
        /// `/proc/stat` counts in these, whatever the kernel's own tick.
        const TICK: Duration = Duration::from_millis(10);
        let names = [self.server_cpu, self.client_cpu].map(|cpu| format!("cpu{cpu} "));
        let mut ticks = 0;
        for line in fs::read_to_string("/proc/stat")?.lines() {
            let fields: Vec<u64> = line.split(' ').flat_map(str::parse).collect();
            if names.iter().any(|name| line.starts_with(name))
                && let [user, nice, system, _idle, _waiting, hard, soft, ..] = fields[..]
            {
                ticks += user + nice + system + hard + soft;
            }
        }
        Ok(TICK.mul_f64(ticks as f64))
    }
}

/// `GET /plaintext` in a closed loop on 200 connections that stay open.
pub fn plaintext(server: &Host) -> Plan {
    let address = http_address(server);
    let request = request(&Url::new(address, "/plaintext"), &[], false);
    Plan::new(address, request, CONNECTIONS)
}
