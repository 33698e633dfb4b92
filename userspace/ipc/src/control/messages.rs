//! The messages of the control socket.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::channel::Geometry;
use crate::inspect::ConnectionInfo;

/// Of the messages and of the channels' layout. A daemon serves every version up to its own.
pub const VERSION: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Serialize, Deserialize)]
pub struct StreamId {
    /// The daemon's number for the connection of the process that opened the stream.
    pub session: u32,
    pub worker: u16,
    pub slot: u32,
    pub serial: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Answered with `Done`.
    Hello { version: u32 },
    /// Answered with `Channel`.
    OpenChannel { worker: u16 },
    /// Has a listening kernel socket, which shows that the process may have the port. `listener`
    /// is the process's own number for it. Answered with `Done`.
    Listen { listener: u32, backlog: u32 },
    /// Takes the port from another process of the same user. Answered with `Done`, which has the
    /// kernel socket.
    TakeListener { listener: u32, address: SocketAddr },
    /// Answered with `Done`.
    Unlisten { listener: u32 },
    /// Answered with `Welcome`, which has a connection for the child. With `inherits`, the child
    /// holds the listeners and the streams that are open now. Without, its connection begins as a
    /// new one does.
    Fork { inherits: bool },
    /// The process has closed a stream that it inherited.
    Release(StreamId),
    /// Exchanges the process's hold on a stream for a kernel socket. Answered with `Done`, which
    /// has the socket.
    Relay(StreamId),
    /// Answered with `Status`.
    Status(StreamId),
    /// From a daemon that is replacing this one. Answered with a `Session` for each process, each
    /// followed by its `Listener`s, and then with `Done`, which has the listening socket.
    TakeOver,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Welcome {
        /// Tells this daemon from those before and after it.
        daemon: u64,
        session: u32,
        workers: u16,
    },
    Done,
    /// With an error number, and the cause and the remedy in words.
    Refused {
        error: i32,
        reason: String,
    },
    /// Has the shared memory, the worker's doorbell (an eventfd) and the process's (a socket).
    Channel(Geometry),
    Status(Box<ConnectionInfo>),
    /// A notice: the daemon has been replaced. It has a connection to the new daemon, which holds
    /// the process's listeners already, and begins with `Welcome`.
    Moved,
    /// The request is for the daemon that `Moved` has named.
    Retry,
    /// A notice: another process has taken this one's ports.
    Replaced,
    /// Has the daemon's end of the process's next connection.
    Session {
        user: u32,
        process: u32,
    },
    /// Has the kernel socket.
    Listener {
        listener: u32,
        backlog: u32,
    },
}
