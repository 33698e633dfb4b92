//! The machine that QEMU emulates.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// A kind of NIC, by the name of its driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// Intel's 82576, with RSS.
    Igb,
    VirtioNet,
    /// Intel's 82574, which has one queue and no XDP of its own.
    E1000e,
    /// VMware's, of which QEMU has the first version.
    Vmxnet3,
}

impl Driver {
    pub const ALL: [Self; 4] = [Self::Igb, Self::VirtioNet, Self::E1000e, Self::Vmxnet3];
}

impl fmt::Display for Driver {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Igb => "igb",
            Self::VirtioNet => "virtio_net",
            Self::E1000e => "e1000e",
            Self::Vmxnet3 => "vmxnet3",
        })
    }
}

impl FromStr for Driver {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.replace('-', "_");
        (Self::ALL
            .into_iter()
            .find(|driver| driver.to_string() == name))
        .ok_or_else(|| "choose igb, virtio-net, e1000e or vmxnet3".into())
    }
}

#[derive(Clone, Debug)]
#[must_use]
pub struct Nic {
    pub(crate) driver: Driver,
    pub(crate) queues: u32,
    pub(crate) mtu: u16,
    iommu_platform: bool,
    properties: String,
}

impl Nic {
    /// With one queue and an MTU of 1500.
    pub fn new(driver: Driver) -> Self {
        Self {
            driver,
            queues: 1,
            mtu: 1500,
            iommu_platform: true,
            properties: String::new(),
        }
    }

    /// igb takes no more than the guest has CPUs.
    pub fn queues(self, queues: u32) -> Self {
        Self { queues, ..self }
    }

    /// The MTU at the start. A test may raise it later, up to 9001.
    pub fn mtu(self, mtu: u16) -> Self {
        Self { mtu, ..self }
    }

    /// virtio-net as most hypervisors offer it, which has no zero-copy.
    pub fn without_iommu_platform(self) -> Self {
        Self {
            iommu_platform: false,
            ..self
        }
    }

    /// virtio-net whose receive offloads the guest cannot turn off, which has no native XDP.
    pub fn with_fixed_offloads(self) -> Self {
        self.without_iommu_platform()
            .property("ctrl_guest_offloads=off")
    }

    /// One more property of QEMU's device, such as `rx_queue_size=1024`.
    pub fn property(mut self, property: &str) -> Self {
        self.properties += &format!(",{property}");
        self
    }

    /// Only virtio-net passes its queues on to the tap.
    pub(crate) fn tap_queues(&self) -> u32 {
        if self.driver == Driver::VirtioNet {
            self.queues
        } else {
            1
        }
    }

    pub(crate) fn mac(index: usize) -> String {
        format!("02:00:00:00:{index:02x}:01")
    }

    fn arguments(&self, index: usize) -> String {
        let model = match self.driver {
            Driver::VirtioNet => {
                let vectors = 2 * self.queues + 2;
                let iommu = if self.iommu_platform { "on" } else { "off" };
                format!(
                    "virtio-net-pci,mq=on,vectors={vectors},disable-legacy=on,iommu_platform={iommu}"
                )
            }
            other => other.to_string(),
        };
        let (queues, mac, properties) = (self.tap_queues(), Self::mac(index), &self.properties);
        format!(
            " -device pcie-root-port,id=port{index},chassis={index} \
             -netdev tap,id=tap{index},ifname=tap{index},script=no,downscript=no,queues={queues} \
             -device {model},id=server{index},bus=port{index},netdev=tap{index},mac={mac},romfile={properties}"
        )
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Hardware {
    pub nics: Vec<Nic>,
    pub cpus: u32,
    pub node_for_each_cpu: bool,
    pub megabytes: u32,
    pub counts_instructions: bool,
    pub copies_by_bytes: bool,
    pub disk: Option<PathBuf>,
}

impl Hardware {
    pub(super) fn arguments(&self) -> Vec<String> {
        let Self {
            cpus, megabytes, ..
        } = *self;
        // These features are slow to emulate. A count of instructions should have a real CPU's.
        let model = match self.copies_by_bytes {
            true => "max",
            false => "max,la57=off,erms=off,fsrm=off",
        };
        let mut line = format!(
            "-machine q35,sata=off,smbus=off -accel tcg -cpu {model} -m {megabytes} -smp {cpus}"
        );
        if self.node_for_each_cpu {
            line += &format!(",sockets={cpus}");
            for cpu in 0..cpus {
                let share = megabytes / cpus;
                line += &format!(" -object memory-backend-ram,id=memory{cpu},size={share}M");
                line += &format!(" -numa node,cpus={cpu},memdev=memory{cpu}");
            }
        }
        if self.counts_instructions {
            line += " -icount shift=0";
        }
        line.extend(
            self.nics
                .iter()
                .enumerate()
                .map(|(index, nic)| nic.arguments(index)),
        );
        let mut words: Vec<_> = line.split_whitespace().map(String::from).collect();
        if let Some(disk) = &self.disk {
            let file = disk.display().to_string().replace(',', ",,");
            words.extend([
                "-drive".into(),
                format!("file={file},format=raw,if=virtio,snapshot=on"),
            ]);
        }
        words
    }
}
