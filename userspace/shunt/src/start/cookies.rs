//! Switches the XDP program's SYN cookies on and off, and keeps their key and MTU current.

use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_tcp::cookie::{EPOCH_SECONDS, epoch_key, timestamp_key};
use shunt_wire::Checksums;
use shunt_xdp::{CookieSettings, Counter, Steering};

use super::flood::{FloodDetector, Sample};
use super::liveness::Liveness;
use crate::errors::from_xdp;
use crate::kernel::messages::Link;
use crate::kernel::way_back::WayBack;
use crate::shared::Shared;
use crate::shared::lifecycle::Phase;
use crate::worker::{Plan, unix_time};
use crate::{AttachMode, SynCookies};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct CookieSwitch {
    plan: Plan,
    way_back: WayBack,
    detector: FloodDetector,
    /// Read when the workers were last asked, so that it matches their answers.
    last_reading: (Instant, u64),
    program: Program,
    /// Whether cookies were wanted, and whether they were possible, when that was last logged.
    announced: (bool, bool),
}

impl CookieSwitch {
    pub(crate) fn new(plan: Plan, link: &Link, attached: AttachMode) -> Self {
        let now = Instant::now();
        Self {
            way_back: WayBack::new(link.index, attached),
            detector: FloodDetector::new(plan.origin),
            last_reading: (now, 0),
            program: Program {
                master_key: plan.cookie_key,
                checksums: plan.checksums,
                answering: None,
            },
            announced: (false, false),
            plan,
        }
    }

    /// Returns when to call again.
    pub(crate) fn attend(
        &mut self,
        shared: &Shared,
        liveness: &mut Liveness,
        now: Instant,
    ) -> io::Result<Instant> {
        let due = self.last_reading.0 + SAMPLE_INTERVAL;
        if now < due && shared.lifecycle.phase() == Phase::Running {
            return Ok(due);
        }
        let syns = (shared.steering.counters().map_err(from_xdp)?).get(Counter::Syns);
        let (at, earlier_syns) = std::mem::replace(&mut self.last_reading, (now, syns));
        let flooded = self.detector.observe(Sample {
            at,
            syns: earlier_syns,
            handshakes: liveness.handshakes(),
        });
        // Without SYNs there is nothing to learn, and the workers may sleep on.
        if syns != earlier_syns {
            liveness.ask();
        }
        self.apply(shared, flooded)?;
        Ok(now + SAMPLE_INTERVAL)
    }

    pub(crate) fn apply(&mut self, shared: &Shared, flooded: bool) -> io::Result<()> {
        let engine = &shared.settings.engine;
        // The program must not promise a connection that the workers would refuse.
        let accepting = engine.syn_cookies != shunt_tcp::SynCookies::Never
            && shared.lifecycle.phase() == Phase::Running
            && self.plan.origin.elapsed() >= engine.quiet_time;
        let wanted = accepting
            && match shared.settings.defences.xdp_cookies {
                SynCookies::Auto => flooded,
                SynCookies::Always => true,
                SynCookies::Never => false,
            };
        let standing_by = accepting && shared.settings.defences.xdp_cookies == SynCookies::Auto;
        let armed = (wanted || standing_by) && self.way_back.is_open();
        let on = wanted && armed;
        let mtu = self.plan.mtu(&shared.network.snapshot().link);
        self.program
            .set(&shared.steering, armed.then(|| (unix_time(), mtu, !on)))?;
        shared.xdp_cookies_on.store(on, Ordering::Relaxed);
        self.announce(&shared.settings.interface, wanted, on);
        Ok(())
    }

    fn announce(&mut self, interface: &str, wanted: bool, on: bool) {
        match (
            std::mem::replace(&mut self.announced, (wanted, on)),
            wanted,
            on,
        ) {
            ((_, false), _, true) => tracing::info!("the XDP program now answers SYNs"),
            ((false, _) | (_, true), true, false) => tracing::warn!(
                "the workers answer SYNs, since the peer of {interface} may not receive XDP_TX: run \
                 `ethtool -K PEER gro on`, on Linux 6.3 or later"
            ),
            ((_, true), false, _) => tracing::info!("the workers answer SYNs again"),
            _ => {}
        }
    }
}

/// What the program has been told.
struct Program {
    master_key: [u8; 16],
    checksums: Checksums,
    /// The epoch, the MTU, and whether it answers only in bursts.
    answering: Option<(u64, u16, bool)>,
}

impl Program {
    /// Takes the time since 1970 in place of the epoch, or `None` for off.
    fn set(&mut self, steering: &Steering, state: Option<(Duration, u16, bool)>) -> io::Result<()> {
        let answering =
            state.map(|(time, mtu, in_bursts)| (time.as_secs() / EPOCH_SECONDS, mtu, in_bursts));
        if std::mem::replace(&mut self.answering, answering) == answering {
            return Ok(());
        }
        let settings = answering.map(|(epoch, mtu, only_in_bursts)| CookieSettings {
            only_in_bursts,
            epoch,
            key: epoch_key(&self.master_key, epoch),
            timestamp_key: timestamp_key(&self.master_key),
            mtu,
            accept_unfinished_checksums: self.checksums == Checksums::AcceptUnfinished,
        });
        steering.set_cookies(settings).map_err(from_xdp)
    }
}

#[cfg(test)]
mod tests;
