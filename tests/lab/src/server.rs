//! `shunt serve` in a guest.

use serde_json::Value;
use shunt_testbed::{Kernel, Lab, LabBuilder, Nic, Process, built_program};

use crate::clients::{PORT, ping};
use crate::waiting::{Outcome, TIMEOUT, eventually};

/// A guest that has `shunt` and `shunt-bench`.
pub fn with_shunt(kernel: Kernel, nic: Nic) -> Outcome<LabBuilder> {
    let (shunt, bench) = (built_program("shunt")?, built_program("shunt-bench")?);
    Ok(Lab::builder(kernel, nic).program(shunt).program(bench))
}

/// What `shunt serve` says on the first NIC when it will not start, which is never a bare errno.
pub fn refusal(lab: &Lab, flags: &str) -> Outcome<String> {
    let line = format!("shunt serve --iface server0 --listen {PORT} {flags}");
    let mut server = lab.server.spawn(&line)?;
    let (status, complaint) = (server.wait(TIMEOUT)?, server.output());
    assert_eq!(status.code(), Some(1), "{complaint}");
    assert!(
        !complaint.trim_end().ends_with("(os error 22)"),
        "{complaint}"
    );
    assert!(!lab.server.has_xdp_program()?);
    Ok(complaint)
}

/// What `shunt stats --json` said.
#[derive(Debug)]
pub struct Stats(pub Value);

impl Stats {
    /// A figure such as `ring.rx_frames`, which must exist.
    #[track_caller]
    pub fn total(&self, name: &str) -> u64 {
        figure(&self.0["total"], name)
    }

    fn sum(&self, names: &[&str]) -> u64 {
        names.iter().map(|name| self.total(name)).sum()
    }

    /// Those that the program steered, and that no worker has counted.
    fn frames_unseen(&self) -> u64 {
        let seen = self.sum(&["ring.rx_frames", "ring.rx_dropped", "ring.rx_ring_full"]);
        (self.sum(&["xdp.redirected", "xdp.icmp_redirected"])).saturating_sub(seen)
    }

    pub fn of_each_worker(&self, name: &str) -> Vec<u64> {
        let workers = self.0["workers"].as_array().into_iter().flatten();
        workers
            .map(|worker| figure(&worker["counters"], name))
            .collect()
    }
}

#[track_caller]
fn figure(figures: &Value, name: &str) -> u64 {
    let value = figures.pointer(&format!("/{}", name.replace('.', "/")));
    value
        .and_then(Value::as_u64)
        .unwrap_or_else(|| panic!("no {name} in {figures}"))
}

/// A server that has said it is ready. If its test fails, what it printed is shown.
pub struct Server<'a> {
    pub process: Process,
    pub ready_line: String,
    lab: &'a Lab,
    interface: String,
    /// Frames that its program steered while the server that it replaced still had the queues.
    received_by_another: u64,
}

impl<'a> Server<'a> {
    /// Listens on [`PORT`] of every address of the first NIC.
    pub fn start(lab: &'a Lab, flags: &str) -> Outcome<Self> {
        Self::start_on(lab, lab.server.interface(), flags)
    }

    pub fn start_on(lab: &'a Lab, interface: &str, flags: &str) -> Outcome<Self> {
        let line = format!("shunt serve --iface {interface} --listen {PORT} {flags}");
        let process = lab.server.spawn(&line)?;
        let ready_line = process.wait_for_line("ready: ", TIMEOUT)?;
        let interface = interface.to_owned();
        Ok(Self {
            process,
            ready_line,
            lab,
            interface,
            received_by_another: 0,
        })
    }

    fn stats_as(&self, flags: &str) -> Outcome<String> {
        Ok(self
            .lab
            .server
            .run(&format!("shunt stats --iface {} {flags}", self.interface))?)
    }

    pub fn stats(&self) -> Outcome<Stats> {
        Ok(Stats(serde_json::from_str(&self.stats_as("--json")?)?))
    }

    /// Call at a quiet time after a replacement. Only later frames must be accounted for.
    pub fn count_frames_from_now(&mut self) -> Outcome {
        self.received_by_another = self.stats()?.frames_unseen();
        Ok(())
    }

    pub fn assert_every_worker_received(&self) -> Outcome {
        let frames = self.stats()?.of_each_worker("ring.rx_frames");
        assert!(!frames.is_empty() && !frames.contains(&0), "{frames:?}");
        Ok(())
    }

    /// Checks that the host answers ping, that no frame arrived damaged, and that all are back.
    pub fn assert_sound(&self) -> Outcome {
        ping(self.lab)?;
        eventually("every frame is back", || {
            let stats = self.stats()?;
            for damage in ["tcp.drop_malformed", "tcp.drop_checksum"] {
                assert_eq!(stats.total(damage), 0, "{damage}");
            }
            let held = stats.sum(&["ring.rx_frames_held", "ring.tx_frames_in_flight"]);
            Ok(stats.frames_unseen() <= self.received_by_another && held == 0)
        })
    }

    /// Checks that the server is sound, that it ends well on SIGTERM, and that the host is then reached.
    pub fn stop(mut self) -> Outcome {
        self.assert_sound()?;
        self.process.signal(libc::SIGTERM)?;
        let status = self.process.wait(TIMEOUT)?;
        assert!(status.success(), "{status}");
        ping(self.lab)
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        // The test harness shows this only for a test that failed.
        eprintln!("the server printed:\n{}", self.process.output());
        if self.process.is_running() {
            eprintln!(
                "{}",
                self.stats_as("").unwrap_or_else(|error| error.to_string())
            );
            eprintln!("the console has:\n{}", self.lab.server.console());
        }
    }
}
