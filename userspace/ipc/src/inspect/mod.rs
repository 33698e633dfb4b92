//! The inspection socket, through which `stats`, `conns`, `top`, `capture`, `allow` and `deny`
//! reach a stack.
//!
//! Its name is abstract, so it belongs to one network namespace and ends with the process, however
//! that ends. Such a socket has no permissions, so each end checks who the other is.
//!
//! A client sends one request as a line of JSON. The server answers with lines that are each a
//! `Result`, the first of which says only whether the request is granted.

mod capture;
mod client;
mod connections;
mod lists;
mod peers;
mod processes;
mod request;
mod snapshot;
pub mod socket;

pub use self::capture::{Captured, Direction, Frame};
pub use self::client::Inspector;
pub use self::connections::{ConnectionInfo, Details, Filter, RoundTrips, State};
pub use self::lists::{ListAction, ListChange, ListName, ListedPrefix};
pub use self::peers::{ClientTally, ClientUsage};
pub use self::processes::{AttachedProcess, ConnectionOwner, ProcessUsage};
pub use self::request::Query;
pub use self::snapshot::{Figures, Snapshot, WorkerFigures, is_drop};
