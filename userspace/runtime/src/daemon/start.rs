//! Starting a daemon.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread;

use nix::sys::epoll::{Epoll, EpollCreateFlags};
use shunt_ipc::control::socket_name;
use shunt_ipc::{Interface, abstract_address};
use socket2::{Domain, Socket, Type};

use super::access::Access;
use super::control::ControlThread;
use super::proof::namespace_of;
use super::sessions::Sessions;
use super::takeover::Inheritance;
use super::worker::{self, Notices};
use crate::channels::ChannelLimits;
use crate::errors::catch_panic;
use crate::hot_restart::claim_listener;
use crate::settings::Settings;
use crate::shared::doorbell::Doorbell;
use crate::shared::keys::random_key;
use crate::shared::untrusted::allow_descriptors;
use crate::{Stack, Tools, find_interface};

/// What a daemon has beyond a stack's settings. The limits hold on each worker, as the stack's do.
#[derive(Clone, Debug, Default)]
pub struct DaemonSettings {
    /// Its members may attach, besides root and the user who starts the daemon.
    pub group: Option<String>,
    /// `None` for half of the stack's limit.
    pub max_connections_per_process: Option<u32>,
    /// `None` for half of the stack's limit.
    pub max_buffer_bytes_per_process: Option<usize>,
}

impl DaemonSettings {
    fn limits(&self, settings: &Settings) -> io::Result<ChannelLimits> {
        let (connections, bytes) = (
            settings.engine.max_connections,
            settings.engine.buffer_budget,
        );
        let limits = ChannelLimits {
            // The stack's limit holds for each direction.
            connections: (self.max_connections_per_process)
                .map_or(connections.div_ceil(2), |it| it.min(2 * connections)),
            buffer_bytes: self
                .max_buffer_bytes_per_process
                .unwrap_or(bytes / 2)
                .min(bytes),
        };
        let problem = if limits.connections == 0 {
            "`max-connections-per-process` is 0: allow at least 1"
        } else if limits.buffer_bytes < 64 << 10 {
            "`max-buffer-bytes-per-process` is too low: allow at least 64 KiB"
        } else if !settings.listen.is_empty() {
            "a daemon listens where its processes ask it to: remove `listen`"
        } else {
            return Ok(limits);
        };
        Err(io::Error::new(ErrorKind::InvalidInput, problem))
    }
}

/// Starts a stack that listens on no port until a process attaches and asks.
pub fn start_daemon(
    mut settings: Settings,
    tools: &Tools,
    daemon: &DaemonSettings,
) -> io::Result<Stack> {
    settings.is_daemon = true;
    settings.validate()?;
    let (limits, access) = (
        daemon.limits(&settings)?,
        Access::new(daemon.group.as_deref())?,
    );
    shunt_host::raise_descriptor_limit();
    let notices = Arc::new(Notices {
        queue: Default::default(),
        doorbell: Doorbell::new()?,
    });
    // Without an interface the start fails, and says why.
    let interface = find_interface(&settings.interface);
    let opened = interface
        .map(|it| open_socket(&it, settings.replace))
        .transpose()?;

    let for_workers = Arc::clone(&notices);
    let body = move |datapath, ready: &dyn Fn()| {
        let outcome = worker::run(datapath, Arc::clone(&for_workers), ready);
        for_workers.doorbell.ring();
        outcome
    };
    let mut stack = crate::start(settings, tools, Arc::new(body))?;
    let (listener, inheritance) = opened.ok_or(ErrorKind::NotFound)?;
    let mut sessions = Sessions {
        all: BTreeMap::new(),
        stack: stack.watcher(),
        access,
        limits,
        poller: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
        daemon: u128::from_ne_bytes(random_key()?) as u64,
        namespace: namespace_of(&listener),
        has_moved: false,
        ports: HashMap::new(),
        parked: HashMap::new(),
        last_number: 0,
    };
    let (predecessor, inherited) = inheritance.map(|it| (it.connection, it.sessions)).unzip();
    for session in inherited.into_iter().flatten() {
        let (number, welcome) = sessions.add(session)?;
        // If the old daemon has gone, the process attaches again by itself.
        let _ = sessions.get(number)?.socket.send(&welcome, &[]);
    }
    let control = ControlThread {
        sessions,
        listener: Some(listener),
        notices,
        predecessor,
    };
    let (thread, watcher) = (
        thread::Builder::new().name("shunt-daemon".to_owned()),
        stack.watcher(),
    );
    stack.wait_also_for(thread.spawn(move || {
        if let Err(panic) = catch_panic(|| control.run()) {
            let message = format!("the daemon's control thread died: {panic}");
            watcher.fail(&io::Error::other(message));
        }
    })?);
    Ok(stack)
}

/// Call before privileges are given up, since processes trust the user who made the socket listen.
fn open_socket(interface: &Interface, replaces: bool) -> io::Result<(Socket, Option<Inheritance>)> {
    let inheritance = match replaces {
        true => Inheritance::request(interface)?,
        false => None,
    };
    let listener = match &inheritance {
        Some(inheritance) => inheritance.listener.try_clone()?,
        None => {
            let name = socket_name(interface);
            let listener = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
            listener.bind(&abstract_address(&name)?).map_err(|error| {
                let message = format!(
                    "a daemon already runs on {}, or another process has the socket @{name}: \
                     replace the daemon with `--replace`, or find the process with `ss -xlp`",
                    interface.name
                );
                io::Error::new(error.kind(), message)
            })?;
            listener
        }
    };
    // Until it has been admitted, a process has no reason to send any.
    allow_descriptors(&listener, false);
    claim_listener(&listener)?;
    Ok((listener, inheritance))
}
