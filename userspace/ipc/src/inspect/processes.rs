//! What the tools are told about the processes that are attached to a daemon.

use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AttachedProcess {
    /// Zero for a process that the daemon cannot see, in another PID namespace.
    pub pid: u32,
    pub uid: u32,
    /// As the process has named itself, without control characters.
    pub name: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ProcessUsage {
    #[serde(flatten)]
    pub process: AttachedProcess,
    pub connections: usize,
    pub buffer_bytes: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionOwner {
    #[serde(flatten)]
    pub process: AttachedProcess,
    /// The daemon carries its bytes to a kernel socket.
    pub relayed: bool,
}
