//! One engine, with its own clock, its interface and its application.

use std::time::Duration;

use shunt_tcp::{Congestion, EcnMode, Engine, Instant, LinkProperties, ListenOptions, Secrets};
use shunt_wire::{Checksums, Ecn, Flags, FlowKey, Packet, Segment, parse};

use super::Counts;
use super::endpoint::{Endpoint, FIRST_PORT};
use super::liveness::LivenessCheck;
use super::scenario::{CLIENT, HostPlan, SERVER, Scenario};
use crate::egress::MemoryEgress;
use crate::frames::{self, ENGINE_MAC, ETHERNET_HEADER, PEER_MAC};

const LISTEN_PORT: u16 = 80;
const UNLISTENED_PORT: u16 = 81;
const MACS: [[u8; 6]; 2] = [ENGINE_MAC, PEER_MAC];
/// Microseconds until a full transmit ring has room again.
const RING_DRAIN_TIME: u64 = 20;

pub(super) struct Host<'a> {
    scenario: &'a Scenario,
    side: usize,
    /// The engine's clock, less the simulation's.
    clock_offset: u64,
    mtu: u16,
    egress: MemoryEgress,
    liveness: LivenessCheck,
    pub engine: Engine,
    pub endpoint: Endpoint<'a>,
    /// Frames that have arrived since the last turn.
    pub received: Vec<Vec<u8>>,
    pub next_turn: Option<u64>,
}

fn flow(scenario: &Scenario, transfer: usize, side: usize) -> FlowKey {
    let simultaneous = scenario.transfers[transfer].simultaneous;
    let port = if simultaneous {
        UNLISTENED_PORT
    } else {
        LISTEN_PORT
    };
    let flow = frames::flow(scenario.ipv6, FIRST_PORT + transfer as u16, port);
    if side == CLIENT {
        flow
    } else {
        flow.reversed()
    }
}

impl<'a> Host<'a> {
    /// `boot` tells apart the runs of a host that restarts.
    pub(super) fn start(scenario: &'a Scenario, side: usize, boot: u64, now: u64) -> Self {
        let secrets = Secrets::from_seed(scenario.seed << 8 | boot << 1 | side as u64);
        let plan = &scenario.hosts[side];
        let mut clock_offset = 0;
        if let Some(wanted) = plan.first_isn.filter(|_| boot == 0) {
            // The clock ticks every 4 µs (RFC 6528), so a clock that is set right gives any number.
            let at_zero = Self::with_clock(scenario, side, secrets.clone(), 0, 0).probe_isn();
            let syn_arrival = if side == SERVER {
                scenario.links[CLIENT].0.delay
            } else {
                0
            };
            let ticks = wanted
                .wrapping_sub(at_zero)
                .wrapping_sub((syn_arrival / 4) as u32);
            clock_offset = 4 * u64::from(ticks);
        }
        Self::with_clock(scenario, side, secrets, clock_offset, now)
    }

    fn with_clock(
        scenario: &'a Scenario,
        side: usize,
        secrets: Secrets,
        clock_offset: u64,
        now: u64,
    ) -> Self {
        let plan = &scenario.hosts[side];
        let clock = Instant::from_micros(clock_offset + now);
        let mut engine = Engine::new(plan.config.clone(), secrets, clock);
        engine.set_wall_clock(Duration::from_secs(scenario.seed % 1000), clock);
        if side == SERVER {
            let options = ListenOptions {
                socket: plan.options,
                ..ListenOptions::default()
            };
            engine
                .listen(None, LISTEN_PORT, options)
                .expect("a new engine has every port free");
        }
        let mut host = Self {
            scenario,
            side,
            clock_offset,
            mtu: plan.mtu,
            egress: MemoryEgress::new(MACS[1 - side], plan.mtu),
            liveness: LivenessCheck::default(),
            engine,
            endpoint: Endpoint::new(scenario, side),
            received: Vec::new(),
            next_turn: None,
        };
        host.set_mtu(plan.mtu);
        host.egress.offloads = scenario.seed % 2 == 1;
        host
    }

    /// The initial sequence number that this host would give the first transfer at time zero.
    fn probe_isn(mut self) -> u32 {
        self.connect(0, 0);
        self.engine
            .poll(Instant::ZERO, &mut self.endpoint, &mut self.egress);
        match self
            .egress
            .frames
            .first()
            .map(|syn| parse(syn, Checksums::Verify))
        {
            Some(Ok(Packet::Tcp(syn))) => syn.header.seq.0,
            _ => 0,
        }
    }

    pub(super) fn plan(&self) -> &'a HostPlan {
        &self.scenario.hosts[self.side]
    }

    pub(super) fn set_mtu(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.egress.set_mtu(mtu);
        self.engine.set_link(LinkProperties {
            mac: MACS[self.side],
            mtu,
            checksums: Checksums::Verify,
            ..LinkProperties::default()
        });
    }

    /// False if the port is still in use.
    pub(super) fn connect(&mut self, transfer: usize, now: u64) -> bool {
        let clock = Instant::from_micros(self.clock_offset + now);
        let options = &self.plan().options;
        let id = self
            .engine
            .connect(flow(self.scenario, transfer, self.side), options, clock);
        let Some(mut conn) = id.ok().and_then(|id| self.engine.connection(id, clock)) else {
            return false;
        };
        self.endpoint
            .opened(&mut conn, options.fast_open && self.side == CLIENT);
        self.next_turn = Some(now);
        true
    }

    /// Takes in what has arrived, and returns what is to be sent.
    pub(super) fn turn(&mut self, now: u64) -> Result<Vec<Vec<u8>>, String> {
        let clock = Instant::from_micros(self.clock_offset + now);
        self.liveness.check(now)?;
        let arrived = self.received.iter().map(Vec::as_slice);
        self.engine
            .receive(arrived, clock, &mut self.endpoint, |_, _| {});
        self.received.clear();
        self.egress.allowance = self.plan().ring_size;
        self.egress
            .settle(&mut self.engine, clock, &mut self.endpoint)?;
        let soonest = now
            + if self.egress.allowance == 0 {
                RING_DRAIN_TIME
            } else {
                0
            };
        let deadline = self.engine.next_deadline().map(Instant::as_micros);
        self.next_turn = deadline
            .map(|at| at.saturating_sub(self.clock_offset).max(soonest) + self.plan().timer_delay);
        self.endpoint.fault.take().map_or(Ok(()), Err)?;
        let frames = std::mem::take(&mut self.egress.frames);
        let sent: Vec<_> = frames
            .iter()
            .map(|frame| self.inspect(frame))
            .collect::<Result<_, _>>()?;
        let may_pace =
            self.plan().config.pacing || self.plan().options.congestion == Congestion::Bbr;
        self.liveness.observe(
            &self.engine,
            &sent,
            self.egress.allowance == 0,
            may_pace,
            now,
        );
        Ok(frames)
    }

    /// Parses a frame that this host sent, and holds it to what the two hosts can have agreed.
    pub(super) fn inspect<'f>(&self, frame: &'f [u8]) -> Result<Segment<'f>, String> {
        let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::Verify) else {
            return Err("a malformed frame was sent".into());
        };
        let (ours, theirs) = (self.plan(), &self.scenario.hosts[1 - self.side]);
        let is_offer = segment.has(Flags::SYN) && !segment.has(Flags::ACK);
        let agreed = |has: fn(&HostPlan) -> bool| has(ours) && (is_offer || has(theirs));
        let offers = segment.syn_options();
        let sacks = offers.sack_permitted || segment.sack_blocks().next().is_some();
        let their_mss = theirs.options.max_segment.unwrap_or(u16::MAX);
        let violations = [
            (
                "is over the MTU",
                frame.len() > ETHERNET_HEADER + usize::from(self.mtu),
            ),
            (
                "is over the peer's MSS",
                segment.payload.len() > their_mss.into(),
            ),
            ("uses SACK", sacks && !agreed(|host| host.config.sack)),
            (
                "has timestamps",
                segment.header.timestamps.is_some() && !agreed(|host| host.config.timestamps),
            ),
            (
                "has a window scale",
                offers.window_scale.is_some() && !agreed(|host| host.config.window_scaling),
            ),
            (
                "is ECN-capable",
                segment.ecn() != Ecn::NotCapable && !agreed(|host| host.config.ecn != EcnMode::Off),
            ),
        ];
        match violations.iter().find(|(_, is_violated)| *is_violated) {
            Some((what, _)) => Err(format!(
                "against what was negotiated, a segment {what}: {:?}",
                segment.header
            )),
            None => Ok(segment),
        }
    }

    pub(super) fn add_to(&self, counts: &mut Counts) {
        for (name, count) in self.engine.counters().iter() {
            *counts.entry(name).or_default() += count;
        }
    }
}
