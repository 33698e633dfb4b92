//! The event loop, and the checks that span both hosts. Times are microseconds.

use std::collections::BTreeMap;

use fastrand::Rng;
use shunt_tcp::{CloseReason, Counter, Usage};
use shunt_wire::{Flags, IcmpError, IcmpKind};

use super::Counts;
use super::endpoint::{ClosedConnection, FIRST_PORT};
use super::host::Host;
use super::link::{Impairments, Link};
use super::scenario::{CLIENT, Incident, MILLISECOND, SECOND, SERVER, Scenario};
use crate::Capture;
use crate::frames::{self, ETHERNET_HEADER};

/// Longer than any back-off that seconds of impairments can cause, plus a TIME-WAIT.
const STALL_LIMIT: u64 = 300 * SECOND;
/// Longer than every timer that ends an abandoned connection or finds a black hole.
const LONG_LIMIT: u64 = 1500 * SECOND;
/// Many times what the largest scenario needs.
const FRAME_LIMIT: u64 = 200_000;
/// Without impairments: the first, one after resetting an old connection, and one for a full queue
/// or a limit on challenge ACKs.
const SYN_LIMIT: u32 = 3;
const NAMES: [&str; 2] = ["client", "server"];

enum Event {
    Arrival { host: usize, frame: Vec<u8> },
    Open { transfer: usize },
    Incident(Incident),
}

/// How far a transfer has come.
#[derive(Clone, Default)]
struct Progress {
    opened_at: u64,
    /// Of the present connection, since the network settled.
    syns: u32,
    /// Connections on which each host read everything.
    completions: [u32; 2],
    is_abandoned: bool,
    is_over: bool,
}

pub(super) struct Simulation<'a> {
    scenario: &'a Scenario,
    capture: Option<&'a mut Capture>,
    pub now: u64,
    /// By time, then by order of scheduling.
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
    hosts: [Host<'a>; 2],
    links: [Link; 2],
    path_mtu: u16,
    path_sends_icmp: bool,
    outage_until: u64,
    restarts: Vec<u64>,
    progress: Vec<Progress>,
    progressed_at: u64,
    frames_sent: u64,
    /// What happened outside the engines that are running now.
    counts: Counts,
}

impl<'a> Simulation<'a> {
    pub(super) fn new(scenario: &'a Scenario, capture: Option<&'a mut Capture>) -> Self {
        let mut rng = Rng::with_seed(!scenario.seed);
        let links = scenario.links.clone();
        let mut simulation = Self {
            scenario,
            capture,
            now: 0,
            events: BTreeMap::new(),
            scheduled: 0,
            hosts: [CLIENT, SERVER].map(|side| Host::start(scenario, side, 0, 0)),
            links: links.map(|(shape, impairments)| Link::new(shape, impairments, rng.fork())),
            path_mtu: u16::MAX,
            path_sends_icmp: true,
            outage_until: 0,
            restarts: Vec::new(),
            progress: vec![Progress::default(); scenario.transfers.len()],
            progressed_at: 0,
            frames_sent: 0,
            counts: Counts::new(),
        };
        for (transfer, plan) in scenario.transfers.iter().enumerate() {
            simulation.schedule(plan.start, Event::Open { transfer });
        }
        for &(at, incident) in &scenario.incidents {
            simulation.schedule(at, Event::Incident(incident));
        }
        simulation
    }

    pub(super) fn run(&mut self) -> Result<(), String> {
        while let Some(now) = self.next_time() {
            let is_over = self.progress.iter().all(|progress| progress.is_over);
            let is_slow = is_over || self.scenario.may_pause_for_minutes();
            if now > self.progressed_at + if is_slow { LONG_LIMIT } else { STALL_LIMIT } {
                break;
            }
            self.now = now;
            while let Some(entry) = self
                .events
                .first_entry()
                .filter(|entry| entry.key().0 == now)
            {
                let event = entry.remove();
                self.handle(event);
            }
            for side in [CLIENT, SERVER] {
                if self.hosts[side].next_turn.is_some_and(|at| at <= now) {
                    self.turn(side)
                        .map_err(|fault| format!("{}: {fault}", NAMES[side]))?;
                }
            }
        }
        self.check_the_end()
    }

    pub(super) fn add_to(&self, counts: &mut Counts) {
        let of_links = self.links.iter().flat_map(|link| &link.counts);
        for (name, count) in self.counts.iter().chain(of_links) {
            *counts.entry(name).or_default() += count;
        }
        self.hosts.iter().for_each(|host| host.add_to(counts));
    }

    fn count(&mut self, name: &'static str) {
        *self.counts.entry(name).or_default() += 1;
    }

    fn next_time(&self) -> Option<u64> {
        let turns = self.hosts.iter().filter_map(|host| host.next_turn);
        turns
            .chain(self.events.keys().next().map(|key| key.0))
            .min()
    }

    fn schedule(&mut self, at: u64, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Arrival { host, frame } => {
                self.hosts[host].received.push(frame);
                self.hosts[host].next_turn = Some(self.now);
            }
            Event::Open { transfer } if self.hosts[CLIENT].connect(transfer, self.now) => {
                self.progress[transfer].opened_at = self.now;
                self.progress[transfer].syns = 0;
                if self.scenario.transfers[transfer].simultaneous {
                    self.hosts[SERVER].connect(transfer, self.now);
                }
            }
            Event::Open { .. } => self.schedule(self.now + 10 * SECOND, event),
            Event::Incident(Incident::ImpairmentsEnd) => {
                self.links
                    .iter_mut()
                    .for_each(|link| link.impairments = Impairments::default());
            }
            Event::Incident(Incident::Outage { length }) => self.outage_until = self.now + length,
            Event::Incident(Incident::PathMtu { mtu, icmp }) => {
                (self.path_mtu, self.path_sends_icmp) = (mtu, icmp);
            }
            Event::Incident(Incident::InterfaceMtu { host, mtu }) => {
                self.hosts[host].set_mtu(mtu);
                self.hosts[host].next_turn = Some(self.now);
            }
            Event::Incident(Incident::Restart { host }) => self.restart(host),
        }
    }

    fn restart(&mut self, side: usize) {
        self.count("network_restarts");
        self.restarts.push(self.now);
        let fresh = Host::start(self.scenario, side, self.restarts.len() as u64, self.now);
        let old = std::mem::replace(&mut self.hosts[side], fresh);
        old.add_to(&mut self.counts);
        for transfer in old.endpoint.open_transfers().filter(|_| side == CLIENT) {
            self.schedule(self.now + MILLISECOND, Event::Open { transfer });
        }
    }

    fn turn(&mut self, side: usize) -> Result<(), String> {
        for frame in self.hosts[side].turn(self.now)? {
            self.send(side, frame)?;
        }
        let endpoint = &mut self.hosts[side].endpoint;
        if std::mem::take(&mut endpoint.bytes_read) > 0 {
            self.progressed_at = self.now;
        }
        let closed = std::mem::take(&mut endpoint.closed);
        closed
            .iter()
            .try_for_each(|closed| self.on_closed(side, closed))
    }

    fn send(&mut self, side: usize, frame: Vec<u8>) -> Result<(), String> {
        if let Some(capture) = &mut self.capture {
            capture.record(self.now, &frame);
        }
        self.frames_sent += 1;
        if self.frames_sent > FRAME_LIMIT {
            return Err("the frames never stop".into());
        }
        let segment = self.hosts[side].inspect(&frame)?;
        if side == CLIENT && segment.has(Flags::SYN) && !segment.has(Flags::ACK) {
            self.note_syn(usize::from(segment.flow.remote_port - FIRST_PORT))?;
        }
        let (seq, end) = (
            segment.header.seq.0,
            (segment.header.seq + segment.sequence_len()).0,
        );
        if seq >> 31 != end >> 31 {
            self.count(if end < seq {
                "crossed_2^32"
            } else {
                "crossed_2^31"
            });
        }
        if self.now < self.outage_until {
            self.count("network_outage");
        } else if frame.len() <= ETHERNET_HEADER + usize::from(self.path_mtu) {
            let host = 1 - side;
            let interval = self.hosts[host].plan().batch_interval;
            for (at, frame) in self.links[side]
                .carry(frame, self.now)
                .into_iter()
                .flatten()
            {
                self.schedule(
                    at.next_multiple_of(interval),
                    Event::Arrival { host, frame },
                );
            }
        } else if self.path_sends_icmp {
            let frame = frames::icmp_error(&IcmpError {
                flow: segment.flow.reversed(),
                seq: segment.header.seq,
                kind: IcmpKind::TooBig {
                    mtu: self.path_mtu.into(),
                },
            });
            let at = self.now + self.scenario.links[side].0.delay;
            if let Some(capture) = &mut self.capture {
                capture.record(self.now, &frame);
            }
            self.schedule(at, Event::Arrival { host: side, frame });
        } else {
            self.count("network_black_hole");
        }
        Ok(())
    }

    /// Whatever the server still holds of an earlier connection must not lock the client out.
    fn note_syn(&mut self, transfer: usize) -> Result<(), String> {
        let progress = &mut self.progress[transfer];
        progress.syns += u32::from(self.now >= self.scenario.settles_at());
        if progress.syns > SYN_LIMIT && !self.scenario.may_drop_syns() {
            return Err(format!("transfer {transfer} is locked out"));
        }
        Ok(())
    }

    /// The client tries again after a failure that the scenario explains. Any other is a fault.
    fn on_closed(&mut self, side: usize, closed: &ClosedConnection) -> Result<(), String> {
        let evicted = self.has_evicted();
        let ClosedConnection {
            transfer,
            reason,
            is_complete,
        } = *closed;
        let plan = &self.scenario.transfers[transfer];
        let progress = &mut self.progress[transfer];
        progress.completions[side] += u32::from(is_complete);
        if side == SERVER {
            return Ok(());
        }
        self.progressed_at = self.now;
        let was_reset = reason == CloseReason::Reset && !is_complete;
        progress.is_abandoned =
            plan.is_aborted() || was_reset && self.scenario.may_reset_cookie_connections();
        progress.is_over = progress.is_abandoned || progress.completions[CLIENT] == plan.rounds;
        let restarted = self
            .restarts
            .last()
            .is_some_and(|&at| at >= progress.opened_at);
        let displaced = self.scenario.may_reopen_an_old_connection()
            && self.now > progress.opened_at + 100 * SECOND;
        if !(is_complete || progress.is_over || restarted || displaced || evicted) {
            return Err(format!("transfer {transfer} was cut short: {reason:?}"));
        }
        if !progress.is_over {
            self.schedule(self.now + MILLISECOND, Event::Open { transfer });
        }
        Ok(())
    }

    /// Only a scenario with a small buffer budget gets this far.
    fn has_evicted(&self) -> bool {
        let mut engines = self.hosts.iter().map(|host| &host.engine);
        engines.any(|engine| engine.counters().get(Counter::ConnectionsEvicted) > 0)
    }

    fn check_the_end(&self) -> Result<(), String> {
        for (index, (plan, progress)) in self
            .scenario
            .transfers
            .iter()
            .zip(&self.progress)
            .enumerate()
        {
            if !progress.is_over {
                return Err(format!("transfer {index} stalled{}", self.connections()));
            }
            let is_excused =
                progress.is_abandoned || self.scenario.has_restart() || self.has_evicted();
            if !is_excused && progress.completions[SERVER] < plan.rounds {
                return Err(format!("the server did not get all of transfer {index}"));
            }
        }
        for (host, name) in self.hosts.iter().zip(NAMES) {
            let usage = host.engine.usage();
            if usage != Usage::default() {
                return Err(format!(
                    "the {name} leaked: {usage:?}{}",
                    self.connections()
                ));
            }
            if self.scenario.is_lossless && host.engine.counters().get(Counter::Timeouts) > 0 {
                return Err(format!(
                    "the {name} had a timeout on a network that lost nothing"
                ));
            }
        }
        Ok(())
    }

    fn connections(&self) -> String {
        let mut text = String::new();
        for (Host { engine, .. }, name) in self.hosts.iter().zip(NAMES) {
            for status in engine.ids(0).filter_map(|id| engine.status(id)) {
                text += &format!("\n  {name}: {status:?}");
            }
        }
        text
    }
}
