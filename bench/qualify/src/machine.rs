//! What each side can tell about its host without changing it.

use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use serde::{Deserialize, Serialize};
use shunt_host::{Facts, Level, Plan, RequestedOptions};

use crate::args::{Args, Role};
use crate::console::{Console, POLL_INTERVAL};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Machine {
    pub shunt_version: String,
    pub kernel: String,
    pub cpu: String,
    /// Those that Shunt's workers use, and so the kernel's server too.
    pub worker_cpus: Vec<usize>,
    pub interface: String,
    pub driver: String,
    pub queues: u32,
    pub mtu: u32,
    pub link_bits_per_second: Option<f64>,
    /// What `shunt doctor` finds wrong.
    pub warnings: Vec<String>,
}

fn read(path: impl AsRef<Path>) -> String {
    let text = fs::read_to_string(path).unwrap_or_default();
    text.trim().to_owned()
}

impl Machine {
    pub fn observe(args: &Args) -> io::Result<Self> {
        let requested = RequestedOptions {
            cpus: args.cpus(),
            ..RequestedOptions::default()
        };
        let facts = Facts::observe(&args.iface, requested.cpus.as_deref().unwrap_or_default())?;
        let (plan, findings) = Plan::examine(&facts, &requested);
        let problems = findings.iter().filter(|it| it.level != Level::Ok);
        // These are the user's to fix, and say nothing about the NIC. A client can do without XDP.
        let is_needed = |check| match check {
            "privileges" | "cpus" => true,
            "xdp-program" => matches!(args.role(), Role::Server { .. }),
            _ => false,
        };
        if let Some(failure) = problems
            .clone()
            .find(|it| it.is_failure() && is_needed(it.check))
        {
            return Err(failure.clone().into());
        }

        let sending = plan.devices.iter().filter(|device| device.transmits);
        let mut devices = sending.map(|it| Path::new("/sys/class/net").join(&it.link.name));
        let speed = devices
            .clone()
            .map(|it| link_speed(&it))
            .sum::<Option<f64>>();
        let driver = devices.find_map(|it| fs::read_link(it.join("device/driver")).ok());
        let driver = driver.and_then(|path| Some(path.file_name()?.to_str()?.to_owned()));
        let cpuinfo = read("/proc/cpuinfo");
        let mut models = cpuinfo.lines().filter(|it| it.starts_with("model name"));
        let model = models.find_map(|line| Some(line.split_once(": ")?.1));
        let given_speed = args.link_speed.map(|gigabits| gigabits * 1e9);
        Ok(Self {
            shunt_version: env!("CARGO_PKG_VERSION").into(),
            kernel: read("/proc/sys/kernel/osrelease"),
            cpu: model.unwrap_or(std::env::consts::ARCH).into(),
            interface: facts.interface().name.clone(),
            driver: driver.unwrap_or_else(|| "virtual".into()),
            queues: plan.devices.iter().map(|device| device.queues).sum(),
            mtu: facts.interface().mtu,
            link_bits_per_second: given_speed.or(speed.filter(|speed| *speed > 0.0)),
            warnings: problems.map(ToString::to_string).collect(),
            worker_cpus: plan.cpus,
        })
    }

    /// A global IPv6 address of the interface that is ready for use.
    pub fn ipv6_address(&self) -> Option<IpAddr> {
        const IFA_F_TENTATIVE: u8 = 0x40;
        read("/proc/net/if_inet6").lines().find_map(|line| {
            let [address, _, _, "00", flags, name] = Vec::from_iter(line.split_whitespace())[..]
            else {
                return None;
            };
            let is_ready = u8::from_str_radix(flags, 16).ok()? & IFA_F_TENTATIVE == 0;
            let address = Ipv6Addr::from(u128::from_str_radix(address, 16).ok()?);
            (is_ready && name == self.interface).then_some(address.into())
        })
    }

    /// Attaching and detaching take many links down for some seconds. If this one stays down, the
    /// control connection's silence reports it.
    pub fn wait_for_carrier(&self, limit: Duration, console: &Console) -> io::Result<()> {
        let (start, path) = (
            Instant::now(),
            format!("/sys/class/net/{}/carrier", self.interface),
        );
        while read(&path) == "0" && start.elapsed() < limit {
            console.check_signals()?;
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

/// Only hardware has one. A veth's speed is made up.
fn link_speed(device: &Path) -> Option<f64> {
    let megabits: u32 = read(device.join("speed")).parse().ok()?;
    (device.join("device").exists()).then_some(f64::from(megabits) * 1e6)
}
