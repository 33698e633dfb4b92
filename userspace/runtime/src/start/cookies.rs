//! Switches the XDP program's SYN cookies on and off, and keeps their key and MTU current.

mod flood;
mod routes;

use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_host::Network;
use shunt_tcp::cookie::{EPOCH_SECONDS, epoch_key, timestamp_key};
use shunt_wire::Checksums;
use shunt_xdp::{CookieSettings, Counter, Steering};

use self::flood::{FloodDetector, Sample};
use self::routes::{ReplyRoutes, resolve_missed_neighbours};
use super::liveness::Liveness;
use crate::SynCookies;
use crate::devices::Devices;
use crate::shared::Shared;
use crate::shared::cookies_sent::unix_time;
use crate::shared::lifecycle::Phase;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct CookieSwitch {
    routes: ReplyRoutes,
    /// The program may have to answer, so its routes are kept current.
    needs_routes: bool,
    detector: FloodDetector,
    /// Read when the workers were last asked, so that it matches their answers.
    last_reading: (Instant, u64),
    program: Program,
    /// Whether cookies were wanted, and whether they were possible, when that was last logged.
    announced: (bool, bool),
}

impl CookieSwitch {
    pub(super) fn new(shared: &Shared) -> Self {
        Self {
            routes: ReplyRoutes::default(),
            needs_routes: false,
            detector: FloodDetector::new(shared.origin),
            last_reading: (Instant::now(), 0),
            program: Program {
                master_key: shared.keys.cookie,
                checksums: shared.plan.checksums,
                answering: None,
            },
            announced: (false, false),
        }
    }

    /// Returns when to call again.
    pub(super) fn poll(
        &mut self,
        shared: &Shared,
        devices: &mut Devices,
        liveness: &mut Liveness,
        now: Instant,
    ) -> io::Result<Instant> {
        let due = self.last_reading.0 + SAMPLE_INTERVAL;
        if now < due && shared.lifecycle.phase() == Phase::Running {
            return Ok(due);
        }
        let counters = shared.steering.counters()?;
        shared
            .cookies_sent
            .note_program_count(Some(counters.get(Counter::CookiesSent)));
        let syns = counters.get(Counter::Syns);
        let (at, earlier_syns) = std::mem::replace(&mut self.last_reading, (now, syns));
        let flooded = self.detector.observe(Sample {
            at,
            syns: earlier_syns,
            handshakes: liveness.handshakes(),
        });
        // Without SYNs there is nothing to learn, and the workers may sleep on.
        if syns != earlier_syns {
            liveness.ask();
            resolve_missed_neighbours(shared)?;
        }
        self.apply(shared, devices, flooded)?;
        Ok(now + SAMPLE_INTERVAL)
    }

    pub(super) fn apply(
        &mut self,
        shared: &Shared,
        devices: &mut Devices,
        flooded: bool,
    ) -> io::Result<()> {
        let engine = &shared.settings.engine;
        // The program must not promise a connection that the workers would refuse.
        let accepting = engine.syn_cookies != shunt_tcp::SynCookies::Never
            && shared.lifecycle.phase() == Phase::Running
            && shared.origin.elapsed() >= engine.quiet_time
// While an old process cannot be asked, workers redeem only the cookies that they sent.
&& shared.stalled_processes.load(Ordering::Relaxed) == 0;
        let wanted = accepting
            && match shared.settings.defences.xdp_cookies {
                SynCookies::Auto => flooded,
                SynCookies::Always => true,
                SynCookies::Never => false,
            };
        let standing_by = accepting && shared.settings.defences.xdp_cookies == SynCookies::Auto;
        let xdp_tx_works = (wanted || standing_by) && devices.xdp_tx_works();
        self.needs_routes = xdp_tx_works;
        let armed = xdp_tx_works && self.routes.update(shared)?;
        let on = wanted && armed;
        let network = shared.network.snapshot();
        let link = (shared.plan.mtu(&network.link), network.hop_limits());
        self.program
            .set(&shared.steering, armed.then(|| (unix_time(), link, !on)))?;
        shared.xdp_cookies_on.store(on, Ordering::Relaxed);
        self.announce(&shared.settings.interface, wanted, on, xdp_tx_works);
        Ok(())
    }

    /// Whether the program has been told all that it needs of `network`.
    pub(super) fn is_current(&self, network: &Network) -> bool {
        !self.needs_routes || self.routes.is_current(network)
    }

    fn announce(&mut self, interface: &str, wanted: bool, on: bool, xdp_tx_works: bool) {
        match (
            std::mem::replace(&mut self.announced, (wanted, on)),
            wanted,
            on,
        ) {
            ((_, false), _, true) => tracing::info!("the XDP program now answers SYNs"),
            ((false, _) | (_, true), true, false) if xdp_tx_works => tracing::warn!(
                "the workers answer SYNs, since the XDP program cannot hold this many routes, or \
                 rules that name ports"
            ),
            ((false, _) | (_, true), true, false) => tracing::warn!(
                "the workers answer SYNs, since XDP_TX on {interface} may not arrive: on a veth run \
                 `ethtool -K PEER gro on`, on Linux 6.3 or later; on virtio-net use copy mode"
            ),
            ((_, true), false, _) => tracing::info!("the workers answer SYNs again"),
            _ => {}
        }
    }
}

/// The MTU, and the hop limits of both families.
type LinkLimits = (u16, [u8; 2]);

/// What the program has been told.
struct Program {
    master_key: [u8; 16],
    checksums: Checksums,
    /// The epoch, the limits, and whether it answers only in bursts.
    answering: Option<(u64, LinkLimits, bool)>,
}

impl Program {
    /// Takes the time since 1970 in place of the epoch, or `None` for off.
    fn set(
        &mut self,
        steering: &Steering,
        state: Option<(Duration, LinkLimits, bool)>,
    ) -> io::Result<()> {
        let answering =
            state.map(|(time, link, in_bursts)| (time.as_secs() / EPOCH_SECONDS, link, in_bursts));
        if std::mem::replace(&mut self.answering, answering) == answering {
            return Ok(());
        }
        let settings = answering.map(
            |(epoch, (mtu, hop_limits), only_in_bursts)| CookieSettings {
                only_in_bursts,
                epoch,
                key: epoch_key(&self.master_key, epoch),
                timestamp_key: timestamp_key(&self.master_key),
                mtu,
                hop_limits,
                accept_unfinished_checksums: self.checksums == Checksums::AcceptUnfinished,
            },
        );
        Ok(steering.set_cookies(settings)?)
    }
}

#[cfg(test)]
mod tests;
