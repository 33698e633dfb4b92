//! The daemon: a stack whose applications are other processes.
//!
//! | Module | Job |
//! |---|---|
//! | `control` | The thread that answers the [control socket](shunt_ipc::control) |
//! | `access`, `proof` | Who may attach, and which port a kernel socket entitles it to |
//! | `sessions`, `requests` | Each attached process, with its listeners and what it inherited |
//! | `takeover` | Passing the sessions to the daemon that replaces this one |
//! | `worker`, `ports` | The workers' API, and which process gets a new connection |

mod access;
mod control;
mod ports;
mod proof;
mod requests;
mod sessions;
mod start;
mod takeover;
mod worker;

pub use self::proof::namespace_of;
pub use self::start::{DaemonSettings, start_daemon};
