//! A link's driver, queues and interrupts.

use std::path::Path;

use shunt_xdp::Mode;

use super::{names_in, read};
use crate::cpus::cpus_in;
use crate::drivers::Driver;
use crate::links::Link;
use crate::nic::{Coalescing, Nic, Offloads, Queues, XdpState};
use crate::rss::parse_key;

/// The bits of virtio-net's features (virtio 1.3 §5.1.3).
const CTRL_GUEST_OFFLOADS: usize = 2;
const GUEST_OFFLOADS: [usize; 7] = [1, 7, 8, 9, 10, 54, 55];

#[derive(Clone, Debug, Default)]
pub(crate) struct Device {
    /// Empty for a driver that does not say.
    pub(crate) driver: String,
    pub(crate) xdp: XdpState,
    /// The mode that our program really has on it, once that is known.
    pub(crate) attached: Option<Mode>,
    /// It is a virtio-net whose receive offloads the guest cannot turn off.
    pub(crate) has_fixed_offloads: bool,
    pub(crate) coalescing: Coalescing,
    /// The queue for each value of the RSS hash, if the driver says.
    pub(crate) rss_table: Vec<u32>,
    /// Of the Toeplitz hash, if the NIC uses that and the key can be found.
    pub(crate) rss_key: Vec<u8>,
    /// For each transmit queue, the CPUs that send on it (XPS), if sysfs says.
    pub(crate) transmit_cpus: Vec<Vec<usize>>,
    /// QEMU's settings for the virtio features that zero-copy needs and the device lacks.
    pub(crate) missing_features: Vec<&'static str>,
    /// Those of its NUMA node, if it has one.
    pub(crate) local_cpus: Vec<usize>,
    /// The receive queues' interrupts, with the CPUs that take each.
    pub(crate) interrupts: Vec<(u32, Vec<usize>)>,
    /// It answers ARP for every address of the host, as it does by default.
    pub(crate) answers_any_arp: bool,
    /// What was on its XDP hook when it was first seen.
    pub(crate) hook: shunt_xdp::Hook,
    pub(crate) queues: Queues,
    pub(crate) receive_ring: u32,
    pub(crate) offloads: Offloads,
}

impl Device {
    /// Of a device that is `known`, only what a running stack must follow is read again.
    pub(super) fn observe(link: &Link, known: Option<&Self>) -> Self {
        let nic = Nic(link);
        let mut last = known.cloned().unwrap_or_else(|| Self::identify(nic));
        let queues = nic.queues().unwrap_or(last.queues);
        if queues != last.queues {
            last.transmit_cpus = nic.transmit_cpus();
        }
        Self {
            queues,
            receive_ring: nic.receive_ring().unwrap_or(last.receive_ring),
            offloads: nic.offloads().unwrap_or(last.offloads),
            ..last
        }
    }

    fn identify(nic: Nic<'_>) -> Self {
        let (driver, pci) = (nic.driver(), nic.pci_device());
        let features = Driver::named(&driver).virtio_features.iter();
        let missing = features.filter(|(bit, _)| nic.has_virtio_feature(*bit) == Some(false));
        let has = |bit| driver == "virtio_net" && nic.has_virtio_feature(bit) == Some(true);
        Self {
            xdp: nic.xdp(),
            has_fixed_offloads: !has(CTRL_GUEST_OFFLOADS) && GUEST_OFFLOADS.into_iter().any(has),
            coalescing: nic.coalescing().unwrap_or_default(),
            rss_key: rss_key(nic, Driver::named(&driver)),
            rss_table: nic.rss_table().unwrap_or_default(),
            answers_any_arp: answers_any_arp(nic.0),
            missing_features: missing.map(|(_, setting)| *setting).collect(),
            local_cpus: pci
                .iter()
                .flat_map(|pci| cpus_in(&read(pci.join("local_cpulist"))))
                .collect(),
            interrupts: pci.as_deref().map(interrupts).unwrap_or_default(),
            driver,
            hook: shunt_xdp::Hook::of(nic.0.index),
            queues: Queues {
                receive: 1,
                transmit: 1,
                ..Queues::default()
            },
            ..Self::default()
        }
    }

    /// The transmit queue that the kernel picks for a packet socket on `cpu`, if it is always the
    /// same: see `packet_pick_tx_queue` and `netdev_pick_tx`.
    pub(crate) fn transmit_queue_of(&self, cpu: usize) -> Option<usize> {
        let all = &self.transmit_cpus;
        let mut mapped = (0..all.len()).filter(|queue| all[*queue].contains(&cpu));
        match (mapped.next(), mapped.next()) {
            _ if self.queues.transmit == 1 => Some(0),
            (Some(queue), None) => Some(queue),
            (None, _) => cpu.checked_rem(all.len()),
            (Some(_), Some(_)) => None,
        }
    }

    pub(crate) fn traits(&self) -> &'static Driver {
        Driver::named(&self.driver)
    }
}

fn rss_key(nic: Nic<'_>, driver: &Driver) -> Vec<u8> {
    match nic.toeplitz_key() {
        Some(key) if key.is_empty() && driver.uses_host_rss_key => {
            parse_key(&read("/proc/sys/net/core/netdev_rss_key"))
        }
        key => key.unwrap_or_default(),
    }
}

fn interrupts(device: &Path) -> Vec<(u32, Vec<usize>)> {
    // As in eth0-TxRx-3, virtio0-input.3, mlx5_comp3 and gve-ntfy-blk3.
    let is_queue = |action: &str| {
        let action = action.to_lowercase();
        ["rx", "input", "comp", "ntfy"]
            .iter()
            .any(|word| action.contains(word))
    };
    let numbers = names_in(device.join("msi_irqs")).filter_map(|name| name.parse().ok());
    let mut numbers: Vec<u32> = numbers
        .filter(|irq| is_queue(&read(format!("/sys/kernel/irq/{irq}/actions"))))
        .collect();
    numbers.sort_unstable();
    let cpus = |irq| {
        let lists = ["effective", "smp"]
            .map(|kind| cpus_in(&read(format!("/proc/irq/{irq}/{kind}_affinity_list"))));
        lists
            .into_iter()
            .find(|cpus| !cpus.is_empty())
            .unwrap_or_default()
    };
    numbers.into_iter().map(|irq| (irq, cpus(irq))).collect()
}

fn answers_any_arp(link: &Link) -> bool {
    let is_off = |setting| {
        let value = |scope| read(format!("/proc/sys/net/ipv4/conf/{scope}/{setting}"));
        value("all") == "0\n" && value(&link.name) == "0\n"
    };
    link.does_arp
        && ["arp_ignore", "arp_filter", "rp_filter"]
            .into_iter()
            .all(is_off)
}
