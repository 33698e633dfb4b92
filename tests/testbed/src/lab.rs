//! Puts a guest and its client together.

use std::io;
use std::path::PathBuf;

use crate::guest::{Contents, Hardware};
use crate::{Driver, Guest, Host, Kernel, Nic};

/// The most that a test may raise an MTU to.
const LARGEST_MTU: u16 = 9001;

/// A server in a virtual machine and a client in a namespace, which can reach nothing else.
///
/// The guest's NICs are `server0`, `server1` and so on. All are up, and the first has the host's
/// addresses. Their cables are `tap0`, `tap1` and so on: ports of the client's bridge `client0`.
#[derive(Debug)]
pub struct Lab {
    pub server: Host<Guest>,
    pub client: Host,
}

impl Lab {
    /// A guest with two CPUs, 1 GiB, busybox, `ip` and `ethtool`.
    pub fn builder(kernel: Kernel, nic: Nic) -> LabBuilder {
        LabBuilder {
            kernel,
            hardware: Hardware {
                nics: vec![nic],
                cpus: 2,
                node_for_each_cpu: false,
                megabytes: 1024,
                counts_instructions: false,
                copies_by_bytes: false,
                disk: None,
            },
            contents: Contents::default(),
        }
    }
}

#[derive(Clone, Debug)]
#[must_use]
pub struct LabBuilder {
    kernel: Kernel,
    hardware: Hardware,
    contents: Contents,
}

impl LabBuilder {
    /// Adds another NIC.
    pub fn nic(mut self, nic: Nic) -> Self {
        self.hardware.nics.push(nic);
        self
    }

    pub fn cpus(mut self, cpus: u32) -> Self {
        self.hardware.cpus = cpus;
        self
    }

    /// Makes each CPU a NUMA node, with an equal share of the memory.
    pub fn numa(mut self) -> Self {
        self.hardware.node_for_each_cpu = true;
        self
    }

    pub fn megabytes(mut self, megabytes: u32) -> Self {
        self.hardware.megabytes = megabytes;
        self
    }

    /// Gives the guest one CPU, whose clock moves a nanosecond for each instruction.
    pub fn count_instructions(mut self) -> Self {
        self.hardware.counts_instructions = true;
        self.hardware.copies_by_bytes = true;
        self.cpus(1)
    }

    /// Each step of a string instruction counts as one, so a long copy by bytes counts far more than
    /// it costs. After [`Self::count_instructions`], this has the guest copy by words.
    pub fn copy_by_words(mut self) -> Self {
        self.hardware.copies_by_bytes = false;
        self
    }

    /// Copies a program to `/usr/bin`, with its libraries. Give an absolute path, or a name in `PATH`.
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.contents.programs.push(program.into());
        self
    }

    /// Boots systemd from an ext4 image, which is left unchanged. Only its own programs are there.
    pub fn system_disk(mut self, image: impl Into<PathBuf>) -> Self {
        self.hardware.disk = Some(image.into());
        self
    }

    pub fn boot(self) -> io::Result<Lab> {
        let nics = &self.hardware.nics;
        let client = Host::new("client0", 2)?;
        make_bridge(&client, nics)?;
        let guest = Guest::boot(&client, self.kernel, &self.hardware, &self.contents)?;
        let server = Host::on(guest, "server0", 1);
        for (index, nic) in nics.iter().enumerate() {
            server.shell(&nic_script(index, nic))?;
        }
        server.run("ip link set lo up")?;
        server.bring_up()?;
        server.wait_for_carrier()?;
        client.wait_for_carrier()?;
        Ok(Lab { server, client })
    }
}

fn make_bridge(client: &Host, nics: &[Nic]) -> io::Result<()> {
    client.run("ip link add client0 type bridge mcast_snooping 0")?;
    for (index, nic) in nics.iter().enumerate() {
        let kind = if nic.tap_queues() > 1 {
            "multi_queue"
        } else {
            ""
        };
        client.run(&format!("ip tuntap add tap{index} mode tap {kind}"))?;
        client.set_sysctl(&format!("ipv6/conf/tap{index}/disable_ipv6"), "1")?;
        client.run(&format!(
            "ip link set tap{index} mtu {LARGEST_MTU} master client0 up"
        ))?;
    }
    client.set_link(&format!("mtu {}", nics[0].mtu))?;
    client.bring_up()
}

fn nic_script(index: usize, nic: &Nic) -> String {
    let Nic {
        driver,
        queues,
        mtu,
        ..
    } = nic;
    let (name, mac) = (format!("server{index}"), Nic::mac(index));
    let set_queues = match driver {
        Driver::E1000e | Driver::Vmxnet3 => String::new(),
        _ => format!("ethtool -L {name} combined {queues}"),
    };
    format!(
        "modprobe {driver}
        address=$(grep -l {mac} /sys/class/net/*/address)
        ip link set $(basename ${{address%/*}}) name {name}
        echo 0 >/proc/sys/net/ipv6/conf/{name}/accept_dad
        {set_queues}
        ip link set {name} mtu {mtu} up"
    )
}
