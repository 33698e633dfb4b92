//! Notices that SYNs keep arriving and are all dropped for one reason, and says so with the remedy.
//!
//! Anybody can send SYNs that are dropped, so this never changes whether the server is ready, and
//! each reason is logged only once.

use std::io;
use std::sync::mpsc::{Receiver, TryRecvError};

use shunt_xdp::Counter;

use crate::Metrics;
use crate::shared::{Shared, lock};
use crate::worker::WorkerHandle;

/// SYNs must have arrived in this many different seconds.
const SECONDS_WITH_SYNS: u32 = 3;
/// After this many seconds without a SYN, the earlier ones are forgotten.
const QUIET_SECONDS: u32 = 60;

/// A counter of drops, by group and name, with its meaning and the remedy.
#[rustfmt::skip]
const REASONS: [(&str, &str, &str); 19] = [
    ("xdp", "dropped_denied", "their sources are refused: check the `allow` and `deny` lists"),
    ("xdp", "dropped_no_socket", "their queue has no socket: restart the server"),
    ("xdp", "dropped_bad_syn", BAD_CHECKSUM),
    ("xdp", "dropped_overload", SLOW_WORKER),
    ("ring", "rx_ring_full", SLOW_WORKER),
    ("ring", "rx_dropped", "the kernel has no frame for them: raise `receive-frames`, and run `shunt doctor`"),
    ("tcp", "drop_checksum", BAD_CHECKSUM),
    ("tcp", "drop_malformed", "their headers are not valid: look at them with `shunt capture`"),
    ("tcp", "drop_bad_address", "their source is no host's address: check the NAT or balancer in front"),
    ("tcp", "drop_md5_missing", "they lack a TCP-MD5 signature: give the peer its key"),
    ("tcp", "drop_md5_mismatch", "their TCP-MD5 signatures are wrong: compare the keys on both sides"),
    ("tcp", "drop_md5_unexpected", "they have TCP-MD5 signatures: add the peer to `tcp-md5-key-file`"),
    ("tcp", "drop_backlog_full", "the application does not accept connections: see whether it is stuck"),
    ("tcp", "drop_half_open_full", "too many handshakes are open: set `syn-cookies` to auto"),
    ("tcp", "drop_connections_full", "the limit of connections is reached: raise `max-connections`"),
    ("tcp", "drop_client_connections", CLIENT_LIMIT),
    ("tcp", "drop_client_rate", CLIENT_LIMIT),
    ("tcp", "replies_unroutable", "a route forbids the replies: see `ip route get CLIENT`"),
    ("ring", "tx_dropped", "the device refuses the replies: check the link, and see `dmesg`"),
];
const BAD_CHECKSUM: &str = "their checksums are wrong or unfinished: turn checksum offload off at the \
                            sender or in the hypervisor, and report the output of `shunt doctor`";
const CLIENT_LIMIT: &str = "their client is at its limit: if that client is a load balancer or a NAT, \
                            add it to `exempt-clients`";
const SLOW_WORKER: &str = "a worker is far behind: give it a CPU of its own, and do not block it";

/// Counts since the start.
#[derive(Clone, Copy, Default)]
struct SynTotals {
    syns: u64,
    handshakes: u64,
    drops: [u64; REASONS.len()],
}

impl SynTotals {
    fn add(&mut self, metrics: &Metrics) {
        self.handshakes += metrics.get("tcp", "passive_opens").unwrap_or(0);
        for (total, (group, name, _)) in self.drops.iter_mut().zip(REASONS) {
            *total += metrics.get(group, name).unwrap_or(0);
        }
    }
}

#[derive(Default)]
struct Detector {
    /// From before the SYNs that have all been dropped.
    start: SynTotals,
    seconds: u32,
}

impl Detector {
    /// Call for each second in which SYNs arrived. Returns a place in [`REASONS`].
    fn observe(&mut self, now: SynTotals) -> Option<usize> {
        let syns = now.syns.saturating_sub(self.start.syns);
        let dropped = |reason: &usize| now.drops[*reason].saturating_sub(self.start.drops[*reason]);
        // The latest SYNs may still be in a ring.
        let reason = (0..REASONS.len())
            .max_by_key(dropped)
            .filter(|reason| dropped(reason) >= (syns - syns / 10).max(1));
        if reason.is_none() || now.handshakes != self.start.handshakes {
            (self.start, self.seconds) = (now, 0);
            return None;
        }
        self.seconds = self.seconds.saturating_add(1);
        reason.filter(|_| self.seconds >= SECONDS_WITH_SYNS)
    }
}

#[derive(Default)]
pub(super) struct SynLoss {
    detector: Detector,
    last_syns: u64,
    quiet_seconds: u32,
    /// A reading that still lacks these workers' answers.
    pending: Option<(SynTotals, Vec<Receiver<Metrics>>)>,
    is_logged: [bool; REASONS.len()],
}

impl SynLoss {
    /// Call once a second. It never waits for a worker, and asks none unless SYNs have arrived.
    pub(super) fn check(&mut self, shared: &Shared, workers: &[WorkerHandle]) -> io::Result<()> {
        if let Some((mut totals, mut answers)) = self.pending.take() {
            let mut add = |answer: &Receiver<Metrics>| answer.try_recv().map(|it| totals.add(&it));
            answers.retain(|answer| add(answer) == Err(TryRecvError::Empty));
            if !answers.is_empty() {
                self.pending = Some((totals, answers));
                return Ok(());
            }
            let reason = self.detector.observe(totals);
            self.report(shared, reason);
        }
        let counters = shared.steering.counters()?;
        // A refused source never has a connection, so what it sends is SYNs.
        let syns = counters.get(Counter::Syns) + counters.get(Counter::DroppedDenied);
        if std::mem::replace(&mut self.last_syns, syns) == syns {
            self.quiet_seconds = self.quiet_seconds.saturating_add(1);
            if self.quiet_seconds == QUIET_SECONDS {
                self.detector.seconds = 0;
                self.report(shared, None);
            }
            return Ok(());
        }
        let (mut totals, mut of_program) = (SynTotals::default(), Metrics::default());
        (counters.iter()).for_each(|(name, value)| of_program.counter("xdp", name, value));
        totals.add(&of_program);
        (totals.syns, self.quiet_seconds) = (syns, 0);
        let ask = |worker: &WorkerHandle| worker.ask(|datapath, _| datapath.own_metrics());
        self.pending = Some((totals, workers.iter().map(ask).collect()));
        Ok(())
    }

    fn report(&mut self, shared: &Shared, reason: Option<usize>) {
        let message = reason.map(|reason| {
            let (group, name, remedy) = REASONS[reason];
            let message = format!("all recent SYNs were lost as {group}.{name}, because {remedy}");
            if !std::mem::replace(&mut self.is_logged[reason], true) {
                tracing::warn!("{message}");
            }
            message
        });
        *lock(&shared.syn_loss) = message;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHECKSUM: usize = 6;

    /// The verdict after each second, given as its SYNs, drops and handshakes.
    fn verdicts(seconds: &[(u64, u64, u64)]) -> Vec<Option<usize>> {
        let (mut detector, mut totals) = (Detector::default(), SynTotals::default());
        let observe = |(syns, drops, handshakes): &(u64, u64, u64)| {
            totals.syns += syns;
            totals.drops[CHECKSUM] += drops;
            totals.handshakes += handshakes;
            detector.observe(totals)
        };
        seconds.iter().map(observe).collect()
    }

    #[test]
    fn the_reason_is_named_from_the_third_second_until_a_client_gets_through() {
        let seconds = [(9, 0, 9), (1, 1, 0), (1, 1, 0), (1, 1, 0), (500, 499, 1)];
        assert_eq!(verdicts(&seconds), [None, None, None, Some(CHECKSUM), None]);
    }

    #[test]
    fn a_flood_that_is_answered_or_partly_dropped_has_no_reason() {
        for second in [(1000, 0, 0), (1000, 500, 0), (1000, 999, 1)] {
            assert_eq!(verdicts(&[second; 5]), [None; 5]);
        }
    }
}
