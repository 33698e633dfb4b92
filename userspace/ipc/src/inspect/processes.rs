//! What the tools are told about the processes that are attached to a daemon.

use std::collections::BTreeSet;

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
    /// The name of its user, or the number if there is no account. A worker leaves it empty.
    pub user: String,
    /// Those on which it listens through the daemon.
    pub ports: BTreeSet<u16>,
    pub connections: usize,
    pub buffer_bytes: usize,
}

impl ProcessUsage {
    /// Its first few ports.
    pub fn describe_ports(&self) -> String {
        const SHOWN: usize = 8;
        let mut words = Vec::from_iter(self.ports.iter().take(SHOWN).map(u16::to_string));
        match self.ports.len() {
            0 => words.push("-".to_owned()),
            1..=SHOWN => {}
            count => words.push(format!("+{}", count - SHOWN)),
        }
        words.join(",")
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionOwner {
    pub process: AttachedProcess,
    /// The daemon carries its bytes to a kernel socket.
    pub relayed: bool,
}
