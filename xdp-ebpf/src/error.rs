//! Why the program could not be loaded, attached or configured.

use std::error::Error as StdError;
use std::{fs, io, iter};

/// Each message is one line with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "not permitted to use XDP: run as root (sudo), or grant CAP_BPF, CAP_NET_ADMIN, \
         CAP_PERFMON and CAP_NET_RAW"
    )]
    Privilege,
    #[error(
        "another XDP program is attached to the interface: stop the process that holds it, such \
         as another Shunt server, or if none does, remove it with `ip link set dev IFACE xdp off`"
    )]
    AlreadyAttached,
    #[error(
        "sharing the XDP hook needs CAP_SYS_ADMIN and write access to the BPF file system: run as \
         root (sudo), or grant both"
    )]
    SharingPrivilege,
    /// With the cause and the remedy.
    #[error("cannot share the XDP hook: {0}")]
    Sharing(String),
    #[error(
        "a replacement must share the XDP hook if the running server does, and only then: start it \
         with that server's privileges and `share-xdp`, or restart the server"
    )]
    SharingChanged,
    #[error("another tool has detached the XDP program: start the server again")]
    Detached,
    #[error("the interface does not exist: `ip link` lists those that do")]
    NoInterface,
    #[error(
        "the driver refused native XDP ({0}): `shunt doctor --iface IFACE` and `dmesg` may say \
         why, and generic mode works with every driver"
    )]
    NativeRefused(io::Error),
    #[error(
        "the kernel has no memory for the XDP program's maps: raise the memory or memlock limit \
         (`ulimit -l`)"
    )]
    Memlock,
    #[error("the XDP program's table of {0} is full: use fewer")]
    Full(&'static str),
    #[error("cannot {action} ({cause}): Shunt needs Linux 5.15 or later, with BPF and AF_XDP")]
    Kernel { action: &'static str, cause: String },
}

impl Error {
    /// Classifies a failure by the system call's error at the bottom of it.
    pub(crate) fn while_trying_to<E: StdError + 'static>(
        action: &'static str,
    ) -> impl Fn(E) -> Self {
        move |error| match errno(&error) {
            Some(libc::EPERM) => Self::Privilege,
            // The verifier's refusal. It needs the capability to allow variable offsets.
            Some(libc::EACCES) if lacks_cap_perfmon() => Self::Privilege,
            Some(libc::ENOMEM) => Self::Memlock,
            _ => Self::Kernel {
                action,
                cause: one_line(&error),
            },
        }
    }

    /// The same for an insertion, which can also find `table` full.
    pub(crate) fn while_adding_to<E: StdError + 'static>(
        table: &'static str,
    ) -> impl Fn(E) -> Self {
        move |error| match errno(&error) {
            Some(libc::E2BIG | libc::ENOSPC) => Self::Full(table),
            _ => Self::while_updating(error),
        }
    }

    /// The same for a step that only a dispatcher needs.
    pub(crate) fn while_sharing<E: StdError + 'static>(action: &'static str) -> impl Fn(E) -> Self {
        move |error| match errno(&error) {
            Some(libc::ENOMEM) => Self::Memlock,
            _ => Self::Sharing(format!(
                "failed to {action} ({}): `xdp-loader status` lists the programs; without them and \
                 without `share-xdp`, Shunt attaches alone",
                one_line(&error)
            )),
        }
    }

    pub(crate) fn while_updating(error: impl StdError + 'static) -> Self {
        Self::while_trying_to("update a map of the XDP program")(error)
    }
}

/// With a kind that callers can match on.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Privilege | Error::SharingPrivilege => io::ErrorKind::PermissionDenied,
            Error::AlreadyAttached => io::ErrorKind::ResourceBusy,
            Error::NoInterface => io::ErrorKind::NotFound,
            Error::Memlock => io::ErrorKind::OutOfMemory,
            Error::NativeRefused(_) | Error::Sharing(_) | Error::SharingChanged => {
                io::ErrorKind::Unsupported
            }
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error.to_string())
    }
}

fn errno(error: &(dyn StdError + 'static)) -> Option<i32> {
    iter::successors(Some(error), |&error| error.source())
        .find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
}

fn lacks_cap_perfmon() -> bool {
    const PERFMON_OR_SYS_ADMIN: u64 = 1 << 38 | 1 << 21;
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())
        .is_some_and(|effective| effective & PERFMON_OR_SYS_ADMIN == 0)
}

/// A verifier's log runs to thousands of lines, of which the last few give the reason.
fn one_line(error: &(dyn StdError + 'static)) -> String {
    let text = error.to_string();
    let lines: Vec<_> = text.lines().collect();
    let reason = lines[lines.len().saturating_sub(4)..].join("; ");
    match errno(error) {
        Some(code) if error.source().is_some() => {
            format!("{reason}: {}", io::Error::from_raw_os_error(code))
        }
        _ => reason,
    }
}
