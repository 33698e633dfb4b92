//! Internal to Shunt: what runs under every API.
//!
//! An API calls [`start`] with the body of a worker's thread. That body drives a
//! [`Datapath`](worker::Datapath), and implements [`Api`](worker::Api) and the engine's callbacks.
//!
//! Each module imports only from those below it:
//!
//! | Module | Job |
//! |---|---|
//! | `daemon` | The API whose applications are other processes |
//! | `channels` | A worker's side of the memory that it shares with an application |
//! | `operate` | The inspection socket, metrics, signals and systemd |
//! | `start` | Bringing a stack up, supervising it and ending it |
//! | `hot_restart` | Handing the interface over to a new process |
//! | `devices` | The XDP program's attachments and the queues, kept in line with the plan |
//! | `worker` | The packet path |
//! | `shared`, `settings` | What threads have in common |

pub mod channels;
mod daemon;
mod devices;
pub mod errors;
mod hot_restart;
mod interface;
mod operate;
pub mod settings;
pub mod shared;
mod start;
mod statistics;
pub mod worker;

use std::io;
use std::sync::Arc;

use shunt_host::ListenAddr;
pub use shunt_ipc::inspect::{Direction, ListAction, ListChange, ListName};

pub use daemon::{DaemonSettings, namespace_of, start_daemon};
pub use hot_restart::read_as_control_messages;
pub use interface::find_interface;
pub use operate::{StopSignals, Tools};
pub use settings::modes::{AttachMode, CopyMode, SynCookies};
pub use start::memory_link::use_memory_link;
pub use start::preflight::diagnose;
pub use start::stack::Stack;
pub use start::tap::Tap;
pub use statistics::{Metric, Metrics, Statistics};

/// Starts a stack. Each worker's thread runs `body`, which calls its second argument when the
/// application is set up.
pub fn start(
    mut settings: settings::Settings,
    tools: &Tools,
    body: Arc<start::launch::Body>,
) -> io::Result<Stack> {
    let (offer, sockets) = hot_restart::Offer::request(&mut settings)?.unzip();
    let interface = settings.interface.clone();
    tools.around(&interface, sockets.unwrap_or_default(), |sockets| {
        start::launch::launch(settings, body, offer, sockets)
    })
}
