//! The only clock that the program can read: the monotonic one, outside any time namespace.

use std::fs;

const NANOS_PER_SECOND: i64 = 1_000_000_000;

pub(crate) struct KernelClock {
    /// How far this process's monotonic clock is ahead of the kernel's, in nanoseconds.
    namespace_offset: i64,
}

impl KernelClock {
    pub(crate) fn new() -> Self {
        // A kernel without time namespaces has no such file.
        let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
        let offset = offsets.lines().find_map(|line| {
            let mut numbers = line.strip_prefix("monotonic")?.split_whitespace();
            let mut next = || numbers.next()?.parse::<i64>().ok();
            Some(nanos(next()?, next()?))
        });
        Self {
            namespace_offset: offset.unwrap_or(0),
        }
    }

    /// What to add to the clock to get Unix time, in wrapping nanoseconds.
    pub(crate) fn unix_time_at_boot(&self) -> u64 {
        let [unix, monotonic] = [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC].map(|clock| {
            let mut time = libc::timespec {
                tv_sec: 0,
                tv_nsec: 0,
            };
            // SAFETY: `time` is valid for writing, and both clocks always exist.
            unsafe { libc::clock_gettime(clock, &raw mut time) };
            nanos(time.tv_sec, time.tv_nsec)
        });
        let kernel = monotonic.wrapping_sub(self.namespace_offset);
        unix.wrapping_sub(kernel).cast_unsigned()
    }
}

fn nanos(seconds: i64, nanos: i64) -> i64 {
    seconds.wrapping_mul(NANOS_PER_SECOND).wrapping_add(nanos)
}
