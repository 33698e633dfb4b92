//! A host, changes to it, and connections after each change. The scenario is played twice, on a site
//! each: with a kernel server and with Shunt. What the clients see must be the same.

use std::thread;
use std::time::{Duration, Instant};

use shunt::SynCookies::{Always, Never};
use shunt_testbed::Testbed;

use super::probe::{
    EchoServer, Observed, Open, Probe, Prober, listen_on_linux, metric, start_echo,
};
use super::site::{Stacking, Topology, commands, run, script};
use crate::support::server::Outcome;

/// How long to wait for a connection that is not expected, in each attempt. A machine that stalls
/// can make a difference of its own, as when a SYN-ACK gives up waiting for its route. So only one
/// that shows in every attempt is a fault.
const WAITS: [Duration; 3] = [
    Duration::from_millis(60),
    Duration::from_millis(400),
    Duration::from_secs(2),
];
/// What is expected gets this many times as long.
const PATIENCE_FACTOR: u32 = 15;
const LEAST_PATIENCE: Duration = Duration::from_secs(4);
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
    /// The differences that went away in a later attempt.
    pub passing_differences: Vec<String>,
}

impl Scenario {
    pub fn compare(&self) -> Outcome<Agreement> {
        let mut differences = Vec::new();
        for wait in WAITS {
            let attempt = self
                .on_linux(wait)
                .map_err(|error| format!("Linux: {error}").into());
            match attempt.and_then(|linux| self.on_shunt(&linux, wait).map(|()| linux)) {
                Ok(linux) => {
                    let count =
                        |is: fn(&&ProbeResult) -> bool| linux.iter().flatten().filter(is).count();
                    return Ok(Agreement {
                        connected: count(|one| one.fresh.is_some()),
                        not_connected: count(|one| one.fresh.is_none()),
                        held: count(|one| one.held.is_some()),
                        passing_differences: differences,
                    });
                }
                Err(difference) => differences.push(difference.to_string()),
            }
        }
        eprintln!("{}\n{}", differences.join("\n"), self.script());
        Err(differences.pop().unwrap_or_default().into())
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

    fn on_linux(&self, wait: Duration) -> Outcome<Vec<Vec<ProbeResult>>> {
        let (bed, timeout) = (self.site()?, timeout(wait));
        let prober = Prober::new(&bed, listen_on_linux(&bed)?)?;
        let mut record: Vec<Vec<ProbeResult>> = Vec::new();
        for (number, round) in self.rounds.iter().enumerate() {
            let earlier = |index: usize| record.last().and_then(|last| last[index].fresh.as_ref());
            let is_held = |index| earlier(index).is_some() && self.can_hold(index, round);
            let held = self.change(&bed, &prober, number, is_held, timeout)?;
            let mut findings = Vec::new();
            for (index, probe) in self.probes.iter().enumerate() {
                let expected = round.expected.get(index).copied();
                let wait = if expected.is_some_and(|it| it != NOTHING) {
                    timeout
                } else {
                    wait
                };
                let open = prober.open(*probe, client_port(number, index), wait)?;
                let fresh = open
                    .map(|open| prober.finish(open, Duration::ZERO, timeout))
                    .transpose()?;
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
                    findings[index].held = Some(prober.finish(open, Duration::ZERO, timeout)?);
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

    fn on_shunt(&self, linux: &[Vec<ProbeResult>], wait: Duration) -> Outcome {
        let (bed, timeout) = (self.site()?, timeout(wait));
        let stack = start_echo(&bed, |mut builder| {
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
            let held = self.change(
                &bed,
                &prober,
                number,
                |index| findings[index].held.is_some(),
                timeout,
            )?;
            for (index, finding) in findings.iter().enumerate() {
                self.probe_shunt(&prober, (number, index), finding.fresh.as_ref(), wait)?;
            }
            for (index, open) in held {
                // It keeps to its old path until the kernel has chosen a new one, and resolved it.
                let has_own_path = findings[index].held.iter().any(Observed::is_multipath);
                let seen = prober.finish(open, wait * u32::from(has_own_path), timeout)?;
                self.judge(index, findings[index].held.as_ref(), Some(&seen))
                    .map_err(|difference| format!("round {number}, held open, {difference}"))?;
            }
        }
        Ok(())
    }

    /// The first connections must be right. After a change, Shunt has a moment to hear of it.
    fn probe_shunt(
        &self,
        prober: &Prober<'_>,
        (round, index): (usize, usize),
        linux: Option<&Observed>,
        wait: Duration,
    ) -> Outcome {
        let (probe, timeout) = (self.probes[index], timeout(wait));
        let cookies_sent = || match &prober.server {
            EchoServer::Shunt(stack) => metric(stack, "xdp", "cookies_sent"),
            EchoServer::Linux(_) => Ok(0),
        };
        // The program leaves a SYN to the workers until its gateway is resolved.
        let needs_program = self.cookies == Cookies::Program
            && linux.and(probe.server).is_some()
            && !self.mentions("port ");
        let deadline = Instant::now() + timeout;
        loop {
            let before = needs_program.then(cookies_sent).transpose()?;
            let wait = if linux.is_some() { timeout } else { wait };
            let open = prober.open(probe, client_port(round, index), wait)?;
            let seen = open
                .map(|open| prober.finish(open, Duration::ZERO, timeout))
                .transpose();
            let complaint = match seen.and_then(|seen| self.judge(index, linux, seen.as_ref())) {
                Err(difference) if round == 0 => {
                    return Err(format!("round 0, {difference}").into());
                }
                Err(difference) => difference.to_string(),
                Ok(()) if needs_program && before == Some(cookies_sent()?) => {
                    format!("{probe:?}: the XDP program sent no cookie")
                }
                Ok(()) => return Ok(()),
            };
            if Instant::now() > deadline {
                return Err(format!("round {round}, {complaint}").into());
            }
            thread::sleep(Duration::from_millis(40));
        }
    }

    /// Opens the connections that are to be held, and makes a round's changes.
    fn change(
        &self,
        bed: &Testbed,
        prober: &Prober<'_>,
        round: usize,
        is_held: impl Fn(usize) -> bool,
        timeout: Duration,
    ) -> Outcome<Vec<(usize, Open)>> {
        let mut held = Vec::new();
        if round > 0 {
            for index in (0..self.probes.len()).filter(|index| is_held(*index)) {
                let open = prober.open(
                    self.probes[index],
                    client_port(round, index) + 5000,
                    timeout,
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

    /// Of several paths, either will do for a connection whose port the server chose, and for a
    /// cookie from the XDP program.
    fn judge(&self, index: usize, linux: Option<&Observed>, shunt: Option<&Observed>) -> Outcome {
        let probe = self.probes[index];
        let blur = |seen: &Observed| {
            let mut seen = seen.clone();
            let either = |hop: &String| hop.replace("GW4", "GW3");
            if probe.server.is_none() {
                seen.next_hops = seen.next_hops.iter().map(either).collect();
            }
            if probe.server.is_none() || self.cookies == Cookies::Program {
                seen.handshake = seen.handshake.map(|(hop, mtu)| (either(&hop), mtu));
            }
            seen
        };
        match linux.map(blur) == shunt.map(blur) {
            true => Ok(()),
            false => Err(format!("{probe:?}: Linux {linux:?}, Shunt {shunt:?}").into()),
        }
    }
}

fn timeout(wait: Duration) -> Duration {
    LEAST_PATIENCE.max(wait * PATIENCE_FACTOR)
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
