//! What a namespace and a guest have in common.

use std::io;

use crate::Process;

/// Somewhere to run commands. A `line` is words separated by spaces, with no shell and no quoting.
pub trait Machine {
    /// Runs a command to its end and returns its standard output.
    fn run(&self, line: &str) -> io::Result<String>;

    /// Starts a command in the background.
    fn spawn(&self, line: &str) -> io::Result<Process>;

    /// `name` is a path under `/proc/sys/net`.
    fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()>;
}

/// Looks in the text of `/proc/net/snmp` and `/proc/net/netstat`.
pub fn find_counter(text: &str, name: &str) -> io::Result<u64> {
    // Each group is a line of names and a line of values, both after the group's own name.
    let lines: Vec<_> = text.lines().collect();
    let find = |pair: &[&str]| {
        let (group, names) = pair[0].split_once(": ")?;
        let wanted = name.strip_prefix(group)?;
        let column = names.split(' ').position(|name| name == wanted)?;
        pair[1].split(' ').nth(column + 1)?.parse().ok()
    };
    (lines.chunks_exact(2).find_map(find))
        .ok_or_else(|| io::Error::other(format!("the kernel has no counter {name}")))
}
