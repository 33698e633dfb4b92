//! A host, changes to it, and connections after each change. The scenario is played twice, on a site
//! each: with a kernel server and with Shunt. What the clients see must be the same.
//!
//! Nothing is tried twice. Shunt is probed only once it has applied each change, and every
//! connection that is made must be right.

use std::time::Duration;

use shunt::SynCookies::{Always, Never};
use shunt::internal::set_route_timeout;
use shunt_testbed::Testbed;

use super::probe::{EchoServer, Observed, Open, Probe, Prober, listen_on_linux, start_echo};
use super::site::{Stacking, Topology, commands, run, script};
use crate::support::server::{Outcome, TIMEOUT};

/// How long to wait for a connection that is not expected. A slow machine cannot make this fail.
const SILENCE: Duration = Duration::from_millis(60);
const NOTHING: &str = "nothing";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cookies {
    None,
    Workers,
    Program,
}

pub const ALL_COOKIES: [Cookies; 3] = [Cookies::None, Cookies::Workers, Cookies::Program];

#[derive(Default)]
pub struct Round {
    /// Those of the first round come before the server starts.
    pub commands: Vec<String>,
    /// What each probe must find, in the words of [`summary`], where that is known beforehand.
    pub expected: Vec<&'static str>,
}

pub struct Scenario {
    pub topology: Topology,
    pub cookies: Cookies,
    pub probes: Vec<Probe>,
    pub rounds: Vec<Round>,
}

/// What one probe found in one round.
#[derive(Default)]
struct ProbeResult {
    fresh: Option<Observed>,
    /// A connection that was opened before the round's changes, if one could outlive them.
    held: Option<Observed>,
}

#[derive(Default)]
pub struct Agreement {
    pub connected: usize,
    pub not_connected: usize,
    pub held: usize,
}

impl Scenario {
    pub fn compare(&self) -> Outcome<Agreement> {
        let linux = self
            .on_linux()
            .map_err(|error| format!("Linux: {error}").into());
        let linux = linux
            .and_then(|linux| self.on_shunt(&linux).map(|()| linux))
            .inspect_err(|difference| eprintln!("{difference}\n{}", self.script()))?;
        let count = |is: fn(&&ProbeResult) -> bool| linux.iter().flatten().filter(is).count();
        Ok(Agreement {
            connected: count(|one| one.fresh.is_some()),
            not_connected: count(|one| one.fresh.is_none()),
            held: count(|one| one.held.is_some()),
        })
    }

    fn script(&self) -> String {
        let mut text = format!(
            "# {:?}, cookies: {:?}\n",
            self.topology.stacking, self.cookies
        );
        text += &self.topology.script();
        for (number, round) in self.rounds.iter().enumerate() {
            let when = if number == 0 {
                "before the start"
            } else {
                "while serving"
            };
            text += &format!(
                "# Round {number}, {when}\n{}",
                script("server", &round.commands)
            );
        }
        text
    }

    fn site(&self) -> Outcome<Testbed> {
        let bed = self.topology.build()?;
        run(&bed.server, &self.rounds[0].commands)?;
        Ok(bed)
    }

    fn on_linux(&self) -> Outcome<Vec<Vec<ProbeResult>>> {
        let bed = self.site()?;
        let prober = Prober::new(&bed, listen_on_linux(&bed)?)?;
        let mut record: Vec<Vec<ProbeResult>> = Vec::new();
        for (number, round) in self.rounds.iter().enumerate() {
            let earlier = |index: usize| record.last().and_then(|last| last[index].fresh.as_ref());
            let is_held = |index| earlier(index).is_some() && self.can_hold(index, round);
            let held = self.change(&bed, &prober, number, is_held)?;
            let mut findings = Vec::new();
            for (index, probe) in self.probes.iter().enumerate() {
                let expected = round.expected.get(index).copied();
                let port = client_port(number, index);
                let is_likely = match expected {
                    Some(expected) => expected != NOTHING,
                    None => prober.has_route(*probe, port)?,
                };
                let fresh = prober
                    .probe(*probe, port, wait_for(is_likely))
                    .map_err(|error| format!("round {number}, {probe:?}: {error}"))?;
                let found = summary(probe, fresh.as_ref());
                if expected.is_some_and(|expected| expected != found) {
                    return Err(
                        format!("round {number}, {probe:?}: {found}, not {expected:?}").into(),
                    );
                }
                findings.push(ProbeResult { fresh, held: None });
            }
            for (index, open) in held {
                let source = |seen: Option<&Observed>| seen.map(|seen| seen.source.clone());
                if source(findings[index].fresh.as_ref()) == source(earlier(index)) {
                    findings[index].held = Some(prober.finish(open)?);
                }
            }
            record.push(findings);
        }
        Ok(record)
    }

    /// A veth drops what its peer sends beyond a lowered MTU. And Linux's own IPv6 connections miss
    /// changes to routes that have next-hop objects, and to tables that they do not yet use.
    fn can_hold(&self, index: usize, round: &Round) -> bool {
        let changes = |words| round.commands.iter().any(|line| line.contains(words));
        let linux_may_miss_it =
            self.mentions("nhid") || changes("table 100") || changes("table 2000");
        !(changes("server0 mtu") || self.probes[index].is_ipv6 && linux_may_miss_it)
    }

    fn mentions(&self, word: &str) -> bool {
        let mut commands = self.rounds.iter().flat_map(|round| &round.commands);
        commands.any(|line| line.contains(word))
    }

    fn on_shunt(&self, linux: &[Vec<ProbeResult>]) -> Outcome {
        let bed = self.site()?;
        let stack = start_echo(&bed, |builder| {
            // After its usual 200 ms a SYN-ACK goes back to the sender. On a busy machine, the
            // control thread can be off its CPU for longer than that.
            let mut builder = set_route_timeout(builder, TIMEOUT);
            if let Stacking::Veth(mode) = self.topology.stacking {
                builder = builder.attach_mode(mode);
            }
            match self.cookies {
                Cookies::None => builder,
                Cookies::Workers => builder.syn_cookies(Always).xdp_cookies(Never),
                Cookies::Program => builder.xdp_cookies(Always),
            }
        })?;
        let prober = Prober::new(&bed, EchoServer::Shunt(stack))?;
        for (number, findings) in linux.iter().enumerate() {
            let held = self.change(&bed, &prober, number, |index| {
                findings[index].held.is_some()
            })?;
            if number > 0 {
                prober.sync()?;
            }
            for (index, finding) in findings.iter().enumerate() {
                self.probe_shunt(&prober, (number, index), finding.fresh.as_ref())
                    .map_err(|difference| format!("round {number}, {difference}"))?;
            }
            for (index, mut open) in held {
                let linux = findings[index].held.as_ref();
                let is_right = |hop: &str| {
                    let mut hops = linux.iter().flat_map(|seen| &seen.next_hops);
                    hops.any(|other| self.data_hop(index, other) == self.data_hop(index, hop))
                };
                let rerouted = prober.wait_for_reroute(&mut open, is_right);
                rerouted
                    .and_then(|()| self.judge(index, linux, Some(&prober.finish(open)?)))
                    .map_err(|difference| {
                        format!("round {number}, probe {index} held open, {difference}")
                    })?;
            }
        }
        Ok(())
    }

    fn probe_shunt(
        &self,
        prober: &Prober<'_>,
        (round, index): (usize, usize),
        linux: Option<&Observed>,
    ) -> Outcome {
        let probe = self.probes[index];
        // Says whether the XDP program sent the SYN-ACK.
        let connect = || -> Outcome<bool> {
            let before = prober.xdp_cookies_sent()?;
            let seen = prober.probe(probe, client_port(round, index), wait_for(linux.is_some()))?;
            self.judge(index, linux, seen.as_ref())?;
            Ok(prober.xdp_cookies_sent()? > before)
        };
        let needs_program = self.cookies == Cookies::Program
            && linux.and(probe.server).is_some()
            && !self.mentions("port ");
        if connect()? || !needs_program {
            return Ok(());
        }
        // The program leaves a SYN to the workers until they have had its gateway resolved.
        prober.sync()?;
        match connect()? {
            true => Ok(()),
            false => Err(format!("{probe:?}: the XDP program sent no cookie").into()),
        }
    }

    /// Opens the connections that are to be held, and makes a round's changes.
    fn change(
        &self,
        bed: &Testbed,
        prober: &Prober<'_>,
        round: usize,
        is_held: impl Fn(usize) -> bool,
    ) -> Outcome<Vec<(usize, Open)>> {
        let mut held = Vec::new();
        if round > 0 {
            for index in (0..self.probes.len()).filter(|index| is_held(*index)) {
                let open = prober.open(
                    self.probes[index],
                    client_port(round, index) + 5000,
                    TIMEOUT,
                )?;
                held.push((
                    index,
                    open.ok_or(format!("round {round}: no connection to hold"))?,
                ));
            }
            run(&bed.server, &self.rounds[round].commands)?;
        }
        Ok(held)
    }

    /// Of several paths, either will do for a connection whose port the server chose.
    fn data_hop(&self, index: usize, hop: &str) -> String {
        match self.probes[index].server {
            Some(_) => hop.to_owned(),
            None => hop.replace("GW4", "GW3"),
        }
    }

    /// Either path will do for a cookie from the XDP program too.
    fn judge(&self, index: usize, linux: Option<&Observed>, shunt: Option<&Observed>) -> Outcome {
        let probe = self.probes[index];
        let blur = |seen: &Observed| {
            let mut seen = seen.clone();
            let hops = seen.next_hops.iter().map(|hop| self.data_hop(index, hop));
            seen.next_hops = hops.collect();
            if probe.server.is_none() || self.cookies == Cookies::Program {
                seen.handshake = seen
                    .handshake
                    .map(|(hop, mtu)| (hop.replace("GW4", "GW3"), mtu));
            }
            seen
        };
        match linux.map(blur) == shunt.map(blur) {
            true => Ok(()),
            false => Err(format!("{probe:?}: Linux {linux:?}, Shunt {shunt:?}").into()),
        }
    }
}

fn wait_for(is_expected: bool) -> Duration {
    if is_expected { TIMEOUT } else { SILENCE }
}

fn client_port(round: usize, index: usize) -> u16 {
    (20_000 + 100 * round + index) as u16
}

/// The next hop; the MTU that was announced and the largest packet, unless both are 1500; and the
/// source of an outgoing connection.
fn summary(probe: &Probe, seen: Option<&Observed>) -> String {
    let Some(seen) = seen else {
        return NOTHING.to_owned();
    };
    let hops = Vec::from_iter(seen.next_hops.iter().map(|hop| match &**hop {
        "GW3" | "GW4" => "either",
        hop => hop,
    }));
    let mut text = hops.join(" and ");
    let announced = seen.handshake.as_ref().map_or(0, |(_, mtu)| *mtu);
    if (announced, seen.largest_packet) != (1500, 1500) {
        text += &format!(", takes {announced}, sends {}", seen.largest_packet);
    }
    if probe.server.is_none() {
        text += &format!(", from {}", seen.source);
    }
    text
}

/// Lines for [`commands`], and what each probe then finds.
pub type Step<'a> = (&'a [&'a str], &'a [&'static str]);

/// Plays a scenario in both families and with each kind of cookie. A probe is `CLIENT to SERVER` or
/// `connect CLIENT`.
pub fn check(probes: &[&'static str], steps: &[Step<'_>]) -> Outcome {
    let parse = |text: &'static str, is_ipv6| match text.split_once(" to ") {
        Some((client, server)) => Probe {
            client,
            server: Some(server),
            is_ipv6,
        },
        None => Probe {
            client: text.trim_start_matches("connect "),
            server: None,
            is_ipv6,
        },
    };
    let of_family = |is_ipv6| probes.iter().map(move |text| parse(text, is_ipv6));
    let round = |(lines, expected): &Step<'_>| Round {
        commands: commands(lines),
        expected: expected.repeat(2),
    };
    let play = |cookies| {
        let scenario = Scenario {
            topology: Topology::PLAIN,
            cookies,
            probes: of_family(false).chain(of_family(true)).collect(),
            rounds: steps.iter().map(round).collect(),
        };
        scenario.compare().map(drop)
    };
    ALL_COOKIES.into_iter().try_for_each(play)
}
