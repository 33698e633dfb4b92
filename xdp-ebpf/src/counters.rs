//! What the program did with the frames that it saw.

use aya::maps::{MapData, PerCpuArray};

use crate::Error;

/// In the order of `enum counter` in `bpf/maps.h`. Every frame counts under exactly one of these,
/// apart from [`Syns`](Self::Syns), which is extra.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Frames left to the kernel.
    Passed,
    /// TCP segments sent to a socket.
    Redirected,
    /// ICMP errors sent to a socket.
    IcmpRedirected,
    /// SYNs for a listener from a permitted source, whoever answered them.
    Syns,
    /// SYNs that the program answered itself.
    CookiesSent,
    /// Steered frames on a queue that has no socket.
    DroppedNoSocket,
    /// Fragments of steered segments.
    DroppedFragment,
    /// Segments for a listener from a source that the prefix lists refuse.
    DroppedDenied,
    /// SYNs too damaged to answer with a cookie.
    DroppedBadSyn,
    /// SYNs for a queue whose worker is far behind.
    DroppedOverload,
}

const NAMES: [&str; Counter::DroppedOverload as usize + 1] = [
    "passed",
    "redirected",
    "icmp_redirected",
    "syns",
    "cookies_sent",
    "dropped_no_socket",
    "dropped_fragment",
    "dropped_denied",
    "dropped_bad_syn",
    "dropped_overload",
];

/// A reading of every counter, summed over the CPUs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters([u64; NAMES.len()]);

impl Counters {
    pub(crate) fn read(map: &PerCpuArray<MapData, u64>) -> Result<Self, Error> {
        let mut totals = Self::default();
        for (index, total) in (0..).zip(&mut totals.0) {
            let per_cpu = map
                .get(&index, 0)
                .map_err(Error::while_trying_to("read the XDP counters"))?;
            *total = per_cpu.iter().sum();
        }
        Ok(totals)
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    /// Each counter's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        NAMES.into_iter().zip(self.0)
    }
}
