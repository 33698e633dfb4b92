//! A guest from its boot to its end.

use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::{self, Output};
use std::sync::Arc;

use super::channel::{Channel, TIMEOUT};
use super::hardware::Hardware;
use super::initramfs::Contents;
use super::kernel::Kernel;
use super::message::PORT_NAME;
use super::monitor::Monitor;
use crate::machine::{Machine, find_counter};
use crate::namespace::Namespace;
use crate::process::{Process, stdout_if_successful, wait_until};

/// A busy machine must not fail the check of the timer, and `devmem` may reach a NIC's registers.
const KERNEL_OPTIONS: &str =
    "console=ttyS0 loglevel=5 panic=-1 no_timer_check tsc=reliable cryptomgr.notests iomem=relaxed";

/// A virtual machine. Dropping it cuts its power.
#[derive(Debug)]
pub struct Guest {
    qemu: Process,
    channel: Arc<Channel>,
    monitor: Monitor,
}

impl Guest {
    /// QEMU runs in `namespace`, which has the NICs' taps.
    pub(crate) fn boot(
        namespace: &Namespace,
        kernel: Kernel,
        hardware: &Hardware,
        contents: &Contents,
    ) -> io::Result<Self> {
        let kernel = kernel.fetch()?;
        let initramfs = contents.pack(&kernel)?;
        let disk = if hardware.disk.is_some() {
            " disk=/dev/vda systemd.show_status=false mitigations=off"
        } else {
            ""
        };

        let mut command = namespace.command_line(&format!(
            "qemu-system-x86_64 -nodefaults -no-user-config -display none -no-reboot -serial stdio \
             -chardev socket,id=monitor,path=monitor,abstract=on -mon monitor,mode=control \
             -chardev socket,id=agent,path=agent,abstract=on \
             -device virtio-serial-pci,max_ports=2 -device virtserialport,chardev=agent,name={PORT_NAME} \
             -initrd /proc/{}/fd/{}",
            process::id(),
            initramfs.as_raw_fd(),
        ));
        command
            .args(hardware.arguments())
            .arg("-kernel")
            .arg(kernel.join("vmlinux"));
        command.args(["-append", &format!("{KERNEL_OPTIONS}{disk}")]);

        // Abstract names belong to the namespace, and leave no file behind.
        let listen = |name| {
            namespace.enter(|| UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?))
        };
        let (monitor, agent) = (listen("monitor")?, listen("agent")?);
        let mut qemu = Process::spawn(command)?;
        let mut connect = || {
            let monitor = Monitor::open(accept(&monitor, &mut qemu)?)?;
            io::Result::Ok((monitor, Channel::open(accept(&agent, &mut qemu)?)?))
        };
        match connect() {
            Ok((monitor, channel)) => Ok(Self {
                qemu,
                channel,
                monitor,
            }),
            Err(error) => {
                let _ = qemu.wait(TIMEOUT / 100);
                let console = qemu.output();
                Err(io::Error::other(format!(
                    "the guest did not boot ({error}):\n{console}"
                )))
            }
        }
    }

    /// Runs a line of words separated by spaces, and returns what it printed.
    pub fn run(&self, line: &str) -> io::Result<String> {
        stdout_if_successful(line, &self.output(&words(line), &[])?)
    }

    /// Runs a shell script, which stops at its first failure, and returns what it printed.
    /// busybox's shell prefers its own `ip`: write `/usr/bin/ip` for the real one.
    pub fn shell(&self, script: &str) -> io::Result<String> {
        stdout_if_successful(script, &self.output(&["sh", "-ec", script], &[])?)
    }

    /// Runs a command to its end, whether or not it succeeds.
    pub fn output(&self, words: &[&str], input: &[u8]) -> io::Result<Output> {
        self.channel.output(words, input)
    }

    /// Starts a line of words separated by spaces in the background.
    pub fn spawn(&self, line: &str) -> io::Result<Process> {
        self.spawn_words(&words(line))
    }

    pub fn spawn_words(&self, words: &[&str]) -> io::Result<Process> {
        self.channel.spawn(words)
    }

    pub fn write_file(&self, path: &str, contents: impl AsRef<[u8]>) -> io::Result<()> {
        let output = self.output(&["sh", "-c", r#"cat >"$0""#, path], contents.as_ref())?;
        stdout_if_successful(&format!("cat >{path}"), &output).map(drop)
    }

    /// `name` is a path under `/proc/sys/net`.
    pub fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()> {
        self.write_file(&format!("/proc/sys/net/{name}"), value)
    }

    /// One of the kernel's counters, by the name that `nstat` gives it.
    pub fn kernel_counter(&self, name: &str) -> io::Result<u64> {
        find_counter(&self.run("cat /proc/net/snmp /proc/net/netstat")?, name)
    }

    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// The kernel's warnings so far, and QEMU's.
    pub fn console(&self) -> String {
        self.qemu.output()
    }
}

impl Machine for Guest {
    fn run(&self, line: &str) -> io::Result<String> {
        self.run(line)
    }

    fn spawn(&self, line: &str) -> io::Result<Process> {
        self.spawn(line)
    }

    fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()> {
        self.set_sysctl(name, value)
    }
}

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

fn accept(listener: &UnixListener, qemu: &mut Process) -> io::Result<UnixStream> {
    listener.set_nonblocking(true)?;
    let outcome = wait_until(TIMEOUT, || match listener.accept() {
        Err(_) if qemu.is_running() => None,
        outcome => Some(outcome),
    });
    Ok(outcome.ok_or(io::ErrorKind::TimedOut)??.0)
}
