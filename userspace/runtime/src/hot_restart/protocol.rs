//! What a process tells and gives the one that replaces it.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use shunt_xdp::{Holder, Role, Steering, Target};
use shunt_xsk::{CopyMode, Options};
use socket2::Socket;

/// Of these messages, the frame channels' records, and the use of the rings. A new field with a default
/// keeps it, and any other change raises it. Renamed fields keep their first names in JSON.
pub(super) const VERSION: u32 = 1;

/// What the new process does between its workers' start and the commit, in order.
pub(super) const TAKEOVER: [TakeoverStep; 5] = [
    TakeoverStep::InstallForwarders,
    // A worker without a forwarder would reset the old process's frames that another hands to it.
    TakeoverStep::AwaitWorkers,
    TakeoverStep::Park,
    // Until it parks, the old process sends SYNs from ports that only its own program steers.
    TakeoverStep::SwapProgram,
    TakeoverStep::TakeQueues,
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TakeoverStep {
    InstallForwarders,
    AwaitWorkers,
    Park,
    SwapProgram,
    TakeQueues,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) version: u32,
    /// From `shunt doctor`, which only looks at the answer.
    #[serde(default)]
    pub(super) is_dry_run: bool,
    #[serde(default)]
    pub(super) is_daemon: bool,
    /// It can take over frames that begin anywhere in their buffers.
    #[serde(default)]
    pub(super) knows_staggering: bool,
}

/// Why the running stack must stay, if only one of the two is a daemon. Both sides check, since
/// release 0.1.0 does not.
pub(super) fn check_kinds(old_is_daemon: bool, new_is_daemon: bool) -> Result<(), &'static str> {
    match (old_is_daemon, new_is_daemon) {
        (true, false) => Err(
            "it is a daemon, whose services would lose their connections: attach to it, replace \
             it with `shunt daemon --replace`, or stop it first",
        ),
        (false, true) => Err("it is no daemon, so its ports would close: stop it first"),
        _ => Ok(()),
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum Step {
    /// With a frame channel for each of the old process's workers. Answered with [`Parked`].
    Begin(Vec<Fd>),
    Commit,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Parked {
    /// By generation, the old process's too. Each may have connected from new ports since the state was sent.
    pub(super) targets: Vec<(u64, Targets)>,
    pub(super) last_cookie_epoch: u64,
}

/// The answer to [`Hello`].
#[derive(Serialize, Deserialize)]
pub(super) struct HandoverState {
    pub(super) process: u32,
    pub(super) generation: u64,
    pub(super) workers: usize,
    #[serde(default)]
    pub(super) is_daemon: bool,
    #[serde(rename = "wished_mode")]
    pub(super) requested_mode: Option<CopyMode>,
    pub(super) frames: Options,
    pub(super) devices: Vec<DeviceState>,
    /// For each reservation, its local listeners: the address, whether it is for IPv6 only, and the socket.
    pub(super) ports: Vec<Vec<(SocketAddr, bool, Fd)>>,
    pub(super) listening: Vec<SocketAddr>,
    pub(super) targets: Targets,
    /// Unless it came from a file, which is the new process's to read or not.
    pub(super) cookie_key: Option<[u8; 16]>,
    #[serde(rename = "predecessors")]
    pub(super) old_processes: Vec<OldProcessState>,
    /// Named after the interface's name, which is where release 0.1.0 looks for it.
    #[serde(rename = "entrance")]
    pub(super) control_socket_by_name: Fd,
    #[serde(default)]
    pub(super) control_socket: Option<Fd>,
    /// The field `inspection` of release 0.1.0 holds a socket with another name.
    #[serde(default, rename = "inspection_by_index")]
    pub(super) inspection: Option<Fd>,
    pub(super) metrics: Option<Fd>,
    /// The allow and deny entries that were added at run time, if there are any.
    #[serde(default)]
    pub(super) source_lists: Option<Fd>,
    pub(super) watchdog: Option<Duration>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct DeviceState {
    pub(super) index: u32,
    pub(super) is_native: bool,
    pub(super) link: Option<Fd>,
    pub(super) keeps_tags: bool,
    pub(super) frames: Options,
    pub(super) queues: Vec<(Options, [Fd; 2])>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct OldProcessState {
    pub(super) process: u32,
    pub(super) generation: u64,
    pub(super) channel: Fd,
    #[serde(rename = "passages")]
    pub(super) frame_channels: Vec<Fd>,
    pub(super) targets: Targets,
}

/// What is steered for one process, each with whether it is a listener's.
#[derive(Serialize, Deserialize)]
pub(super) struct Targets(Vec<(Target, bool)>);

impl Targets {
    pub(super) fn held_by(steering: &Steering, holder: Holder) -> Self {
        let all = steering.held_by(holder).into_iter();
        Self(
            all.map(|(target, role)| (target, role == Role::Listener))
                .collect(),
        )
    }

    pub(super) fn hold_for(&self, steering: &Steering, generation: u64) -> io::Result<()> {
        for &(target, listens) in &self.0 {
            let role = if listens {
                Role::Listener
            } else {
                Role::Outgoing
            };
            steering.hold(target, Some(generation), Some(role))?;
        }
        Ok(())
    }
}

/// What of the operator's tools passes from one process to the next.
#[derive(Default)]
pub(crate) struct ToolSockets {
    pub(crate) inspection: Option<Socket>,
    pub(crate) metrics: Option<Socket>,
    /// systemd tells only a service's first process.
    pub(crate) watchdog: Option<Duration>,
}

/// A place among a message's [`Descriptors`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Fd(usize);

pub(super) type SharedFd = Arc<dyn AsFd + Send + Sync>;

/// The descriptors of a message that is to be sent.
#[derive(Default)]
pub(super) struct Attachments(pub(super) Vec<SharedFd>);

impl Attachments {
    pub(super) fn add(&mut self, original: impl AsFd) -> io::Result<Fd> {
        Ok(self.share(Arc::new(original.as_fd().try_clone_to_owned()?)))
    }

    /// Makes no copy, which matters where there may be as many as the limit on open files allows.
    pub(super) fn share(&mut self, descriptor: SharedFd) -> Fd {
        self.0.push(descriptor);
        Fd(self.0.len() - 1)
    }
}

/// The descriptors of a message that has been received.
#[derive(Default)]
pub(super) struct Descriptors(pub(super) Vec<Option<OwnedFd>>);

impl Descriptors {
    pub(super) fn take<T: From<OwnedFd>>(&mut self, Fd(place): Fd) -> io::Result<T> {
        let descriptor = self.0.get_mut(place).and_then(Option::take);
        let missing = || io::Error::other("the other process left out a descriptor");
        descriptor.map(T::from).ok_or_else(missing)
    }
}
