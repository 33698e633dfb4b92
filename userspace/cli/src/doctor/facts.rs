//! Everything that the checks look at, read once.

use std::path::Path;
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use shunt::CpuList;
use shunt_xsk::{Channels, Nic, Offloads, XdpState};

/// From this version on, drivers say what they can do.
const ABILITIES_ANNOUNCED: (u32, u32) = (6, 3);
const MULTI_BUFFER_ADDED: (u32, u32) = (6, 6);

pub struct Facts {
    /// The interface's name, quoted for a shell if it must be.
    pub name: String,
    pub kernel: (u32, u32),
    pub has_af_xdp: bool,
    pub has_multi_buffer: bool,
    pub capabilities: u64,
    pub memlock: u64,
    /// Those that this process may use.
    pub cpus: Vec<usize>,
    /// Those of the NIC's NUMA node, if it has one.
    pub local_cpus: Option<Vec<usize>>,
    /// The receive queues' interrupts, with the CPUs that take each.
    pub interrupts: Vec<(u32, Vec<usize>)>,
    pub irqbalance: bool,
    pub driver: String,
    pub ethernet: bool,
    pub up: bool,
    pub carrier: bool,
    pub mtu: u32,
    pub channels: Channels,
    pub offloads: Offloads,
    pub xdp: XdpState,
    /// The process of a Shunt server on the interface.
    pub server: Option<i32>,
    /// The bond or bridge that the interface is a member of.
    pub master: Option<String>,
    pub bond_members: Vec<String>,
}

impl Facts {
    pub fn gather(name: &str) -> io::Result<Self> {
        let nic = Nic::named(name).map_err(|_| {
            io::Error::other(format!(
                "there is no interface named {name:?}: choose from `ip -brief link`"
            ))
        })?;
        let (kernel, multi_buffer) = (
            shunt_xsk::kernel_version()?,
            shunt_xsk::kernel_has_multi_buffer(),
        );
        let status = fs::read_to_string("/proc/self/status")?;
        let field = |name| {
            status
                .lines()
                .find_map(|line| line.strip_prefix(name))
                .unwrap_or_default()
                .trim()
        };
        let master = nic
            .sysfs()
            .and_then(|directory| fs::read_link(directory.join("master")).ok());
        let members = nic
            .sysfs()
            .map(|directory| read(directory.join("bonding/slaves")));
        Ok(Self {
            name: shell_word(name),
            kernel,
            has_af_xdp: !matches!(&multi_buffer, Err(error) if error.raw_os_error() == Some(Errno::EAFNOSUPPORT as i32)),
            has_multi_buffer: multi_buffer.unwrap_or(kernel >= MULTI_BUFFER_ADDED),
            capabilities: u64::from_str_radix(field("CapEff:"), 16).unwrap_or(0),
            memlock: getrlimit(Resource::RLIMIT_MEMLOCK)?.0,
            cpus: cpu_list(field("Cpus_allowed_list:")),
            local_cpus: nic
                .local_cpus()
                .map(|list| cpu_list(&list))
                .filter(|cpus| !cpus.is_empty()),
            interrupts: nic
                .pci_device()
                .map(|device| interrupts(&device))
                .unwrap_or_default(),
            irqbalance: names_in("/proc")
                .any(|pid| read(format!("/proc/{pid}/comm")) == "irqbalance\n"),
            driver: nic
                .driver()
                .unwrap_or_else(|| "an unknown driver".to_owned()),
            ethernet: nic.mac()?.is_some(),
            up: nic.is_up()?,
            carrier: nic.has_carrier()?,
            mtu: nic.mtu()?,
            channels: nic.channels()?,
            offloads: nic.offloads()?,
            xdp: nic.xdp()?,
            server: shunt::internal::server_process(name),
            master: master.and_then(|path| Some(shell_word(path.file_name()?.to_str()?))),
            bond_members: members
                .unwrap_or_default()
                .split_whitespace()
                .map(shell_word)
                .collect(),
        })
    }

    /// What the driver announces, or on an old kernel whether it is among those `known` to be able.
    pub fn driver_can(&self, announced: bool, known: &[&str]) -> bool {
        announced || self.kernel < ABILITIES_ANNOUNCED && self.driver_is(known)
    }

    pub fn driver_is(&self, names: &[&str]) -> bool {
        names.contains(&self.driver.as_str())
    }
}

fn shell_word(word: &str) -> String {
    if word
        .chars()
        .all(|c| c.is_alphanumeric() || "._-".contains(c))
    {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

fn names_in(directory: impl AsRef<Path>) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

fn cpu_list(text: &str) -> Vec<usize> {
    text.parse::<CpuList>().into_iter().flatten().collect()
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
            .map(|kind| cpu_list(&read(format!("/proc/irq/{irq}/{kind}_affinity_list"))));
        lists
            .into_iter()
            .find(|cpus| !cpus.is_empty())
            .unwrap_or_default()
    };
    numbers.into_iter().map(|irq| (irq, cpus(irq))).collect()
}
