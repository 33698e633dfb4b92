//! Attaching to the daemon, when that is first needed.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use shunt_ipc::Interface;
use shunt_ipc::client::Client;

use super::Process;
use super::socket::Watch;
use crate::table;

/// As `INDEX:NAME`.
pub const INTERFACE_VARIABLE: &str = "SHUNT_RUN_INTERFACE";
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub struct Attachment {
    pub interface: Option<Interface>,
    pub client: Option<&'static Client<Watch>>,
    /// A connection to the daemon from before `exec`.
    pub inherited: Option<OwnedFd>,
    failed_at: Option<Instant>,
    /// The process may no longer have the right to attach.
    pub has_changed_user: bool,
    /// New listeners and connections stay on the kernel.
    pub is_stopped: bool,
}

impl Attachment {
    pub const fn new() -> Self {
        Self {
            interface: None,
            client: None,
            inherited: None,
            failed_at: None,
            has_changed_user: false,
            is_stopped: false,
        }
    }
}

impl Process {
    /// Says whether the environment names an interface.
    pub(super) fn configure(&mut self) -> bool {
        let value = std::env::var(INTERFACE_VARIABLE).unwrap_or_default();
        self.attachment.interface = value.split_once(':').and_then(|(index, name)| {
            let (index, name) = (index.parse().ok()?, name.to_owned());
            Some(Interface { index, name })
        });
        if self.attachment.interface.is_some() {
            shunt_ipc::descriptors::set_hook(table::make_private);
            self.watch_forks();
            self.adopt_inherited();
        }
        self.attachment.interface.is_some()
    }

    pub(super) fn attach(&mut self) -> Option<&'static Client<Watch>> {
        let state = &mut self.attachment;
        let is_due = |failed_at: Instant| failed_at.elapsed() >= RETRY_INTERVAL;
        if state.client.is_none() && state.failed_at.is_none_or(is_due) {
            let interface = state.interface.as_ref()?;
            let inherited = state.inherited.take();
            let client = inherited.and_then(|it| Client::attach_by(interface.clone(), it).ok());
            match client.map_or_else(|| Client::attach(interface.clone()), Ok) {
                Ok(client) => state.client = Some(Box::leak(Box::new(client))),
                Err(_) => state.failed_at = Some(Instant::now()),
            }
        }
        state.client.filter(|_| !state.is_stopped)
    }

    pub fn before_changing_user(&mut self) {
        self.attach();
        self.attachment.has_changed_user = true;
    }

    /// New sockets may belong to a network that the daemon does not serve.
    pub fn after_changing_network(&mut self) {
        self.attachment.is_stopped = true;
    }
}
