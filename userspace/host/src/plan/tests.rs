//! Hosts that no test can run. Their facts are written down from the drivers' source.

use std::collections::BTreeMap;

use shunt_xdp::ModeRequest;

use super::*;
use crate::drivers::Order;
use crate::facts::{Device, Machine};
use crate::finding::Level;
use crate::nic::{Queues, XdpState};

struct Case {
    facts: Facts,
    requested: RequestedOptions,
}

impl Case {
    /// Linux 6.18 on four CPUs, with `eth0` of four queues.
    fn new(driver: &str) -> Self {
        let machine = Machine {
            kernel: (6, 18),
            has_af_xdp: true,
            has_multi_buffer: true,
            has_sysfs: true,
            capabilities: !0,
            memlock: 8 << 20,
            cpus: vec![0, 1, 2, 3],
            cpu_quota: 4,
            refused_cpus: Vec::new(),
            irqbalance: false,
            panics_on_warning: false,
        };
        let facts = Facts {
            machine,
            interface: Link::default(),
            links: Vec::new(),
            devices: BTreeMap::new(),
            server: None,
            is_replacement: false,
        };
        let requested = RequestedOptions::default();
        Self { facts, requested }.with("eth0", Kind::Hardware, driver)
    }

    /// Adds a link, which becomes the interface.
    fn with(mut self, name: &str, kind: Kind, driver: &str) -> Self {
        let (index, is_nic) = (self.facts.links.len() as u32, kind == Kind::Hardware);
        let device = Device {
            driver: driver.to_owned(),
            xdp: XdpState {
                basic: is_nic,
                native: is_nic,
                zero_copy: is_nic && !["hv_netvsc", "ena"].contains(&driver),
                ..XdpState::default()
            },
            local_cpus: vec![0, 1, 2, 3],
            interrupts: (0..4).map(|cpu| (40 + cpu as u32, vec![cpu])).collect(),
            queues: queues(if is_nic { 4 } else { 1 }),
            receive_ring: 512,
            ..Device::default()
        };
        self.facts.devices.insert(index, device);
        self.facts.links.push(Link {
            index,
            name: name.to_owned(),
            kind,
            mac: Some([2, 0, 0, 0, 0, index as u8]),
            mtu: 1500,
            up: true,
            carrier: true,
            ..Link::default()
        });
        self.facts.interface.index = index;
        self
    }

    fn change(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn nic(&mut self) -> &mut Device {
        self.facts.devices.get_mut(&0).unwrap()
    }

    fn zero_copy(self) -> Self {
        self.change(|case| case.requested.copy_mode = Some(CopyMode::ZeroCopy))
    }

    fn examine(mut self) -> (Plan, Vec<Finding>) {
        self.facts.interface = self.facts.links[self.facts.interface.index as usize].clone();
        let (plan, findings) = Plan::examine(&self.facts, &self.requested);
        let refusal = Plan::make(&self.facts, &self.requested).err();
        assert_eq!(
            refusal.as_ref(),
            findings.iter().find(|finding| finding.is_failure())
        );
        (plan, findings)
    }

    fn plan(self) -> Plan {
        let (plan, findings) = self.examine();
        assert!(!findings.iter().any(Finding::is_failure), "{findings:?}");
        plan
    }

    /// Each as "check level fix".
    fn problems(self) -> String {
        let describe = |finding: Finding| {
            let level = if finding.level == Level::Warn {
                "Warn"
            } else {
                "Fail"
            };
            let fix = match finding.fix? {
                crate::Fix::Command(command) => command,
                crate::Fix::Setting(name, value) => format!("--{name} {value}"),
                crate::Fix::Sudo => "sudo".to_owned(),
            };
            Some(format!("{} {level} {fix}", finding.check))
        };
        Vec::from_iter(self.examine().1.into_iter().filter_map(describe)).join("\n")
    }

    fn finding(self, check: &str) -> Finding {
        self.examine()
            .1
            .into_iter()
            .find(|finding| finding.check == check)
            .unwrap()
    }
}

fn queues(count: u32) -> Queues {
    Queues {
        receive: count,
        transmit: count,
        most: Some(count),
        combined: true,
    }
}

fn problems(driver: &str, change: impl FnOnce(&mut Case)) -> String {
    Case::new(driver).change(change).problems()
}

mod drivers;
mod hooks;
mod machines;
mod queues;
mod receive;
mod topologies;
