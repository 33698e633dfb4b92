//! How much memory this process may still take, so that too large a run is refused at the start.

use std::fs;
use std::path::Path;

/// In bytes: the least that the machine, the cgroups and the resource limits allow.
pub fn available() -> u64 {
    let used = |name| number_after("/proc/self/status", name).unwrap_or(0) << 10;
    let rest_of = |limit, name| {
        number_after("/proc/self/limits", limit).map(|bytes| bytes.saturating_sub(used(name)))
    };
    let limits = [
        number_after("/proc/meminfo", "MemAvailable:").map(|kibibytes| kibibytes << 10),
        rest_of("Max address space", "VmSize:"),
        rest_of("Max data size", "VmData:"),
        cgroup_limit().map(|bytes| bytes.saturating_sub(used("VmRSS:"))),
    ];
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

fn number_after(path: impl AsRef<Path>, label: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn cgroup_limit() -> Option<u64> {
    let own = fs::read_to_string("/proc/self/cgroup").ok()?;
    let versions = [
        ("0::/", "/sys/fs/cgroup", "memory.max"),
        (
            ":memory:/",
            "/sys/fs/cgroup/memory",
            "memory.limit_in_bytes",
        ),
    ];
    let limit = |(marker, root, file): (&str, &str, &str)| {
        let (_, group) = own.lines().find_map(|line| line.split_once(marker))?;
        let read = |group| number_after(Path::new(root).join(group).join(file), "");
        Path::new(group).ancestors().filter_map(read).min()
    };
    versions.into_iter().filter_map(limit).min()
}
