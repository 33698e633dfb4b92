//! The daemon's control socket, on which a process attaches, listens and forks.
//!
//! The socket's name is abstract, so each end checks who the other is. Each packet is one JSON
//! message, and may carry descriptors. The daemon speaks first, with [`Reply::Welcome`] or
//! [`Reply::Refused`]. The process answers with [`Request::Hello`]. After that, each request but
//! `Release` gets one reply, and notices can come between the replies.
//!
//! A connection lasts as long as its process uses the daemon, and its end closes all that the
//! process had.

mod listeners;
mod messages;
mod relay;
mod socket;

pub use self::listeners::{is_left_to_kernel, leave_to_kernel};
pub use self::messages::{Reply, Request, StreamId, VERSION};
pub use self::relay::{RELAY_ADDRESS, relay_socket_name, relayed_addresses};
pub use self::socket::{ControlSocket, Received, socket_name};
