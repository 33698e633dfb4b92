//! From a seed to everything that is decided before a run. Times are microseconds.

use std::time::Duration;

use fastrand::Rng;
use shunt_tcp::{Config, Congestion, EcnMode, Keepalive, SocketOptions, SynCookies};

use super::link::{Impairments, Shape};

pub(super) const MILLISECOND: u64 = 1000;
pub(super) const SECOND: u64 = 1_000_000;

/// Indexes of the pairs below.
pub(super) const CLIENT: usize = 0;
pub(super) const SERVER: usize = 1;

#[derive(Debug)]
pub(super) struct Scenario {
    pub seed: u64,
    pub ipv6: bool,
    /// Nothing is ever lost, so no retransmission timer may expire.
    pub is_lossless: bool,
    pub hosts: [HostPlan; 2],
    /// By the host that sends.
    pub links: [(Shape, Impairments); 2],
    pub incidents: Vec<(u64, Incident)>,
    pub transfers: Vec<Transfer>,
}

#[derive(Debug)]
pub(super) struct HostPlan {
    pub config: Config,
    pub options: SocketOptions,
    pub mtu: u16,
    /// The initial sequence number of the first connection, to within the time of a handshake.
    pub first_isn: Option<u32>,
    /// Frames that arrive within one such interval make a batch.
    pub batch_interval: u64,
    /// Frames that the transmit ring takes in one turn.
    pub ring_size: usize,
    /// How late its timers run. Only a test of the checks makes that more than zero.
    pub timer_delay: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Incident {
    /// Impairments end for the rest of the run.
    ImpairmentsEnd,
    /// Nothing gets through for a while.
    Outage {
        length: u64,
    },
    /// The path's MTU changes. Without ICMP it is a black hole.
    PathMtu {
        mtu: u16,
        icmp: bool,
    },
    InterfaceMtu {
        host: usize,
        mtu: u16,
    },
    /// A host loses all its state and its secrets.
    Restart {
        host: usize,
    },
}

#[derive(Debug)]
pub(super) struct Transfer {
    pub start: u64,
    /// Connections that are made one after another, from the same port.
    pub rounds: u32,
    /// Both hosts open actively.
    pub simultaneous: bool,
    pub sides: [Behaviour; 2],
}

#[derive(Debug)]
pub(super) struct Behaviour {
    pub sends: u64,
    pub write_size: usize,
    pub shares_buffers: bool,
    /// One write a tick, in place of as many as fit.
    pub writes_slowly: bool,
    /// It writes nothing until it has read everything.
    pub answers: bool,
    pub reader: Reader,
    pub tick: u64,
    /// It resets the connection once it has read this much.
    pub aborts_at: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Reader {
    Eager,
    /// Takes only whole records of this size.
    Records(usize),
    /// Takes this much a tick.
    Slow(usize),
}

struct ScenarioRng(Rng);

impl ScenarioRng {
    fn one_in(&mut self, odds: u32) -> bool {
        self.0.u32(..odds) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// One of `choices`, one time in `odds`.
    fn sometimes<T: Copy>(&mut self, odds: u32, choices: &[T]) -> Option<T> {
        self.one_in(odds).then(|| self.pick(choices))
    }
}

impl Scenario {
    pub(super) fn new(seed: u64) -> Self {
        let rng = &mut ScenarioRng(Rng::with_seed(seed));
        let (ipv6, is_lossless) = (rng.one_in(2), rng.one_in(10));
        let delay = rng.pick(&[20, 500, 5000, 20_000, 80_000]);
        // Incidents are placed within the round trips during which the transfers run.
        let busy = 20 * delay + 5 * MILLISECOND;
        let mut scenario = Self {
            seed,
            ipv6,
            is_lossless,
            hosts: [(); 2].map(|()| host(rng, is_lossless)),
            links: [(); 2].map(|()| link(rng, delay, is_lossless)),
            incidents: if is_lossless {
                Vec::new()
            } else {
                incidents(rng, busy, ipv6)
            },
            transfers: Vec::new(),
        };
        let tiny_segments = scenario
            .hosts
            .iter()
            .any(|host| host.options.max_segment.is_some());
        let largest = if tiny_segments { 40_000 } else { 400_000 };
        for index in 0..rng.pick(&[1, 1, 2, 4]) {
            let start = if index == 0 { 0 } else { rng.0.u64(..busy) };
            let mut transfer = transfer(rng, start, largest);
            transfer.simultaneous &= !scenario.has_restart();
            scenario.transfers.push(transfer);
        }
        // Keepalive would hide a missing window probe, so it is on only where it may be needed.
        if scenario.may_leave_a_half_open_connection() {
            for host in &mut scenario.hosts {
                host.options.keepalive = Some(Keepalive {
                    idle: Duration::from_secs(20),
                    interval: Duration::from_secs(15),
                    probes: 9,
                });
            }
        }
        if scenario.has_black_hole() {
            for HostPlan { config, .. } in &mut scenario.hosts {
                config.orphan_timeout = config.retransmit_timeout;
            }
        }
        scenario
    }

    pub(super) fn has_restart(&self) -> bool {
        let mut incidents = self.incidents.iter();
        incidents.any(|(_, incident)| matches!(incident, Incident::Restart { .. }))
    }

    /// Finding a black hole can take six timeouts in a row.
    pub(super) fn may_pause_for_minutes(&self) -> bool {
        self.has_black_hole() || self.may_reopen_an_old_connection()
    }

    /// After a restart, a late segment with a cookie can open the old connection in place of the
    /// new one. The two ends then disagree until they time out.
    pub(super) fn may_reopen_an_old_connection(&self) -> bool {
        self.has_restart() && self.may_use_cookies()
    }

    fn has_black_hole(&self) -> bool {
        let mut incidents = self.incidents.iter();
        incidents.any(|(_, incident)| matches!(incident, Incident::PathMtu { icmp: false, .. }))
    }

    /// A server that keeps no state may reset a connection whose first segment is late: at once
    /// without timestamps, and in the end behind a black hole. So may one that answers a SYN with
    /// a cookie and its duplicate without. Linux does the same.
    pub(super) fn may_reset_cookie_connections(&self) -> bool {
        let lacks_timestamps = self.hosts.iter().any(|host| !host.config.timestamps);
        let is_mixed = self.hosts[SERVER].config.syn_cookies == SynCookies::Auto;
        self.may_use_cookies() && (lacks_timestamps || is_mixed || self.has_black_hole())
    }

    /// A server without cookies drops SYNs while its one half-open entry is taken.
    pub(super) fn may_drop_syns(&self) -> bool {
        let config = &self.hosts[SERVER].config;
        config.syn_cookies == SynCookies::Never && config.max_half_open == 1
    }

    /// When the last incident is over, and its late frames have arrived.
    pub(super) fn settles_at(&self) -> u64 {
        let ends = self.incidents.iter().map(|&(at, incident)| match incident {
            Incident::Outage { length } => at + length,
            _ => at,
        });
        ends.max().map_or(0, |end| end + SECOND)
    }

    fn may_use_cookies(&self) -> bool {
        let config = &self.hosts[SERVER].config;
        match config.syn_cookies {
            SynCookies::Auto => config.max_half_open == 1,
            other => other == SynCookies::Always,
        }
    }

    /// A lost RST leaves one end alone, and so does an old duplicate that opens a connection.
    fn may_leave_a_half_open_connection(&self) -> bool {
        self.has_restart()
            || self.may_use_cookies()
            || self.hosts[SERVER].options.fast_open
            || self.transfers.iter().any(Transfer::is_aborted)
    }
}

impl Transfer {
    pub(super) fn is_aborted(&self) -> bool {
        self.sides.iter().any(|side| side.aborts_at.is_some())
    }
}

fn host(rng: &mut ScenarioRng, is_lossless: bool) -> HostPlan {
    let defaults = Config::default();
    let mut config = Config {
        window_scaling: !rng.one_in(5),
        timestamps: !rng.one_in(4),
        sack: !rng.one_in(5),
        pacing: rng.one_in(2),
        unpaced_bytes: rng.pick(&[0, 20_000]),
        ecn: rng.pick(&[
            EcnMode::Off,
            EcnMode::Accept,
            EcnMode::Request,
            EcnMode::Request,
        ]),
        syn_cookies: rng
            .sometimes(3, &[SynCookies::Always, SynCookies::Never])
            .unwrap_or_default(),
        ..defaults.clone()
    };
    if !is_lossless {
        config.max_half_open = rng.sometimes(8, &[1]).unwrap_or(64);
        config.max_out_of_order_ranges = rng
            .sometimes(8, &[1, 3])
            .unwrap_or(defaults.max_out_of_order_ranges);
        config.buffer_budget = rng
            .sometimes(10, &[1 << 18])
            .unwrap_or(defaults.buffer_budget);
    }
    let buffers = [4096, 10_000, 65_535, 65_536, 1 << 20];
    let options = SocketOptions {
        nodelay: !rng.one_in(4),
        send_buffer: rng.sometimes(3, &buffers),
        receive_buffer: rng.sometimes(2, &buffers),
        max_segment: rng.sometimes(10, &[88, 200, 536]),
        congestion: rng.pick(&[Congestion::Cubic, Congestion::NewReno, Congestion::Bbr]),
        fast_open: rng.one_in(2),
        ..SocketOptions::default()
    };
    let shortfall = rng.pick(&[1, 3, 3000, 30_000]);
    let shortfall = rng.0.u32(1..=shortfall);
    HostPlan {
        config,
        options,
        mtu: rng.pick(&[1500, 1500, 1500, 1400, 9000]),
        first_isn: rng
            .pick(&[None, Some(1 << 31), Some(0u32)])
            .map(|edge| edge.wrapping_sub(shortfall)),
        batch_interval: rng.pick(&[1, 1, 50, 1000]),
        ring_size: rng.sometimes(5, &[1, 4, 32]).unwrap_or(usize::MAX),
        timer_delay: 0,
    }
}

fn link(rng: &mut ScenarioRng, delay: u64, is_lossless: bool) -> (Shape, Impairments) {
    let mut shape = Shape {
        delay,
        bits_per_second: 1_000_000 * rng.pick(&[100, 1000, 10_000]),
        queue_bytes: u64::MAX,
        marks_congestion: rng.one_in(2),
    };
    if is_lossless {
        return (shape, Impairments::default());
    }
    if rng.one_in(2) {
        shape.bits_per_second = 1_000_000 * rng.pick(&[2, 10, 100]);
        shape.queue_bytes = rng.pick(&[5000, 20_000, 100_000]);
    }
    let impairments = Impairments {
        loss: rng.sometimes(2, &[5, 20, 100, 250]).unwrap_or(0),
        burst: rng.sometimes(4, &[5, 30]).unwrap_or(0),
        reordering: rng.sometimes(3, &[10, 100, 500]).unwrap_or(0),
        duplication: rng.sometimes(3, &[10, 200]).unwrap_or(0),
        corruption: rng.sometimes(4, &[10, 100]).unwrap_or(0),
        max_extra_delay: rng.pick(&[delay / 4, delay, 4 * delay, 700 * MILLISECOND]),
    };
    (shape, impairments)
}

fn incidents(rng: &mut ScenarioRng, busy: u64, ipv6: bool) -> Vec<(u64, Incident)> {
    let mut incidents = vec![(rng.0.u64(busy..8 * SECOND), Incident::ImpairmentsEnd)];
    let mtus: &[u16] = if ipv6 {
        &[1280, 1400, 9000]
    } else {
        &[576, 1006, 1400, 9000]
    };
    for _ in 0..rng.pick(&[0, 0, 1, 1, 3]) {
        let (host, mtu) = (rng.pick(&[CLIENT, SERVER]), rng.pick(mtus));
        let length = rng.0.u64(..3 * SECOND);
        let incident = rng.pick(&[
            Incident::Outage { length },
            Incident::PathMtu { mtu, icmp: true },
            Incident::PathMtu { mtu, icmp: false },
            Incident::InterfaceMtu { host, mtu },
            Incident::Restart { host },
        ]);
        incidents.push((rng.0.u64(..busy), incident));
    }
    incidents
}

fn transfer(rng: &mut ScenarioRng, start: u64, largest: u64) -> Transfer {
    let sends = [(); 2].map(|()| {
        let most = rng.pick(&[0, 3, 2000, largest / 10, largest / 4, largest]);
        rng.0.u64(..=most)
    });
    let mut sides = [CLIENT, SERVER].map(|side| behaviour(rng, sends[side], sends[1 - side]));
    sides[SERVER].answers = rng.one_in(3);
    let rounds = rng.pick(&[1, 1, 1, 2, 3]);
    let simultaneous = rounds == 1 && rng.one_in(10);
    Transfer {
        start,
        rounds,
        simultaneous,
        sides,
    }
}

fn behaviour(rng: &mut ScenarioRng, sends: u64, receives: u64) -> Behaviour {
    // Few enough ticks that a slow side still finishes within seconds.
    let share = |total: u64, rng: &mut ScenarioRng| 1 + (total / rng.0.u64(1..40)) as usize;
    let readers = [
        Reader::Eager,
        Reader::Eager,
        Reader::Records(rng.0.usize(1..500)),
        Reader::Slow(share(receives, rng)),
    ];
    Behaviour {
        sends,
        write_size: share(sends, rng),
        shares_buffers: rng.one_in(2),
        writes_slowly: rng.one_in(4),
        answers: false,
        reader: rng.pick(&readers),
        tick: MILLISECOND * rng.pick(&[1, 10, 100, 500]),
        aborts_at: rng.one_in(30).then(|| rng.0.u64(..=receives)),
    }
}
