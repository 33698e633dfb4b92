//! The kernel, and what this process may do with it.

use std::{fs, io, thread};

use nix::sys::resource::{Resource, getrlimit};

use super::{names_in, read};
use crate::cpus::pin_to;
use crate::drivers::Version;

const MULTI_BUFFER_ADDED: Version = (6, 6);

#[derive(Clone, Debug)]
pub(crate) struct Machine {
    pub(crate) kernel: Version,
    pub(crate) has_af_xdp: bool,
    pub(crate) has_multi_buffer: bool,
    /// Only sysfs says how many values a per-CPU map has, so without it no counter can be read.
    pub(crate) has_sysfs: bool,
    pub(crate) capabilities: u64,
    pub(crate) memlock: u64,
    /// Those that this thread may run on.
    pub(crate) cpus: Vec<usize>,
    /// How many of them the cgroup's quota can keep busy.
    pub(crate) cpu_quota: usize,
    /// Those that were asked for and cannot be had.
    pub(crate) refused_cpus: Vec<usize>,
    pub(crate) irqbalance: bool,
    pub(crate) panics_on_warning: bool,
}

impl Machine {
    pub(super) fn observe(wanted_cpus: &[usize]) -> io::Result<Self> {
        let (kernel, multi_buffer) = (kernel_version()?, shunt_xsk::kernel_has_multi_buffer());
        let status = read_proc("/proc/thread-self/status")?;
        let field = |name| {
            status
                .lines()
                .find_map(|line| line.strip_prefix(name))
                .unwrap_or_default()
                .trim()
        };
        // A CPU outside our own affinity may still be usable, as an isolated one is, so try it.
        let try_each = || {
            wanted_cpus
                .iter()
                .copied()
                .filter(|cpu| pin_to(*cpu).is_err())
                .collect()
        };
        let allowed = core_affinity::get_core_ids().unwrap_or_default();
        Ok(Self {
            kernel,
            has_af_xdp: multi_buffer
                .as_ref()
                .err()
                .and_then(io::Error::raw_os_error)
                != Some(libc::EAFNOSUPPORT),
            has_multi_buffer: multi_buffer.unwrap_or(kernel >= MULTI_BUFFER_ADDED),
            has_sysfs: !read("/sys/devices/system/cpu/possible").is_empty(),
            capabilities: u64::from_str_radix(field("CapEff:"), 16).unwrap_or(0),
            memlock: getrlimit(Resource::RLIMIT_MEMLOCK)?.0,
            cpus: allowed.iter().map(|cpu| cpu.id).collect(),
            cpu_quota: thread::available_parallelism().map_or(usize::MAX, usize::from),
            refused_cpus: thread::scope(|scope| scope.spawn(try_each).join()).unwrap_or_default(),
            panics_on_warning: read("/proc/sys/kernel/panic_on_warn").trim() == "1",
            irqbalance: names_in("/proc")
                .any(|pid| read(format!("/proc/{pid}/comm")) == "irqbalance\n"),
        })
    }
}

fn read_proc(path: &str) -> io::Result<String> {
    fs::read_to_string(path).map_err(|error| {
        let remedy = "mount all of /proc, as with `sudo mount -t proc proc /proc`";
        io::Error::new(
            error.kind(),
            format!("cannot read {path} ({error}): {remedy}"),
        )
    })
}

fn kernel_version() -> io::Result<Version> {
    let release = read_proc("/proc/sys/kernel/osrelease")?;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) => Ok((major, minor)),
        _ => Err(io::Error::other(format!(
            "{release:?} is no kernel version"
        ))),
    }
}
