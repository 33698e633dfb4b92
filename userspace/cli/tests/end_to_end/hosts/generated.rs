//! Hosts that are made from a seed, on each of which Shunt must do as a kernel server does.
//! `HOST_SEEDS=0..1000` chooses the seeds.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::{env, thread};

use shunt::AttachMode;

use super::probe::{OUTGOING_PORT, Probe};
use super::scenario::{ALL_COOKIES, Round, Scenario};
use super::site::{Stacking, Topology, commands};
use crate::support::server::{Outcome, PORT};

const USUAL_SEEDS: &str = "0..8";
/// A seed mostly waits for the kernel.
const SEEDS_PER_CPU: usize = 4;
const PROBES: usize = 5;
const TABLES: [&str; 4] = ["main", "main", "100", "2000"];
const PREFIXES: [&str; 6] = [
    "default", "FAR/NET", "FAR1/NET", "FAR2/NET", "FAR3/NET", "FAR1",
];

/// SplitMix64, so that a seed means the same host for ever.
struct Rng(u64);

impl Rng {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % limit as u64) as usize
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

struct Generator {
    rng: Rng,
    service_device: &'static str,
    /// Addresses, rules and routes that are there, as the words that name them.
    present: BTreeSet<(&'static str, String)>,
}

impl Generator {
    /// Adds the thing if it is not there, and otherwise deletes it.
    fn toggle(&mut self, object: &'static str, name: String, details: &str) -> String {
        let key = (object, name);
        if self.present.remove(&key) {
            return format!("{object} del {}", key.1);
        }
        let line = format!("{object} add {} {details}", key.1);
        self.present.insert(key);
        line
    }

    fn address(&mut self, which: usize) -> String {
        match which {
            0 => self.toggle("address", "SECOND/LINK dev server0".to_owned(), ""),
            1 => self.toggle(
                "address",
                format!("SERVICE dev {}", self.service_device),
                "",
            ),
            _ => self.toggle("route", "local ANY/NET dev lo".to_owned(), ""),
        }
    }

    fn route(&mut self) -> String {
        let rng = &mut self.rng;
        let name = format!(
            "{} table {} metric 10",
            rng.pick(&PREFIXES),
            rng.pick(&TABLES)
        );
        let metrics = rng.pick(&[
            "",
            "",
            "",
            "mtu 1400",
            "mtu lock 1300",
            "advmss 1200",
            "mtu 1380 advmss 1100",
        ]);
        let way = match rng.below(10) {
            0 => rng.pick(&["blackhole", "unreachable", "prohibit", "throw"]),
            1 | 2 => "nexthop via GW3 dev server0 nexthop via GW4 dev server0",
            3 => "via GW1/LOCAL dev server0",
            4 => "nhid HOP",
            5 | 6 => "via GW1 dev server0",
            _ => "via GW2 dev server0",
        };
        let route = match way.contains(' ') {
            // In IPv6, Linux gives all routes of one next-hop object the metrics of the first in use.
            true if way.starts_with("nhid") => format!("{name} {way}"),
            true => format!("{name} {metrics} {way}"),
            false => format!("{way} {name}"),
        };
        match self.present.insert(("route", name)) {
            true => format!("route add {route}"),
            false => format!("route replace {route}"),
        }
    }

    fn rule(&mut self) -> String {
        let rng = &mut self.rng;
        let ports = [
            format!("sport {PORT}"),
            format!("ipproto tcp dport {OUTGOING_PORT}"),
        ];
        let selector = match rng.below(10) {
            0 => &ports[rng.below(2)],
            1 => "not to FAR1/NET",
            2 => rng.pick(&["fwmark 1", "iif lo", "oif lo"]),
            3 | 4 => rng.pick(&["to FAR1/NET", "to FAR2", "from SERVICE to FAR3/NET"]),
            _ => rng.pick(&["from OWN", "from SECOND", "from SERVICE", "from ANY/NET"]),
        };
        let action = match rng.below(10) {
            0 if selector.starts_with("to") => rng.pick(&["prohibit", "blackhole"]),
            1 => "table 100 suppress_prefixlength 0",
            _ => rng.pick(&["table 100", "table 2000"]),
        };
        let name = format!("priority {} {selector} {action}", 100 + rng.below(900));
        self.toggle("rule", name, "")
    }

    fn change(&mut self) -> String {
        match self.rng.below(12) {
            0..=3 => self.route(),
            4 | 5 => self.rule(),
            6 | 7 => {
                let which = self.rng.below(3);
                self.address(which)
            }
            8 => format!("ip link set server0 mtu {}", self.rng.pick(&[1420, 1500])),
            9 => format!(
                "nexthop replace id HOP via {} dev server0",
                self.rng.pick(&["GW1", "GW2"])
            ),
            _ if self.present.is_empty() => self.route(),
            _ => {
                let which = self.rng.below(self.present.len());
                let (object, name) = self.present.iter().nth(which).unwrap().clone();
                self.toggle(object, name, "")
            }
        }
    }

    fn first_round(&mut self) -> Vec<String> {
        let policy = self.rng.below(2);
        let mut lines = vec![
            format!("sysctl net.ipv4.fib_multipath_hash_policy={policy}"),
            super::routes::IPV6_PATHS_BY_FLOW.to_owned(),
            format!(
                "ip link set server0 mtu {}",
                self.rng.pick(&[1500, 1500, 1450])
            ),
            "nexthop add id HOP via GW2 dev server0".to_owned(),
            "route add default via GW1 metric 4000".to_owned(),
            // Past a `throw` there might be no route. Then Shunt answers the frame's sender.
            "route add default via GW2 table 300".to_owned(),
            "rule add priority 40000 table 300".to_owned(),
            // Replies to neighbour discovery obey the rules too.
            "rule add priority 10 to OWN/LINK table main".to_owned(),
        ];
        if self.rng.one_in(8) {
            lines.push("sysctl net.ipv6.conf.server0.mtu=1410".to_owned());
        }
        for which in 0..3 {
            if !self.rng.one_in(5) {
                lines.push(self.address(which));
            }
        }
        lines.extend((0..self.rng.below(10)).map(|_| self.route()));
        lines.extend((0..self.rng.below(4)).map(|_| self.rule()));
        lines
    }
}

fn scenario(seed: u64) -> Scenario {
    let mut rng = Rng(seed);
    let topology = Topology {
        stacking: rng.pick(&[
            Stacking::Veth(AttachMode::Native),
            Stacking::Veth(AttachMode::Native),
            Stacking::Veth(AttachMode::Generic),
            Stacking::Bridge,
            Stacking::Macvlan,
            Stacking::MacvlanOnBridge,
        ]),
        queues: rng.pick(&[1, 1, 2]),
        gro_below: rng.one_in(2),
        client_offloads: rng.pick(&["", "tso off", "tx off"]),
    };
    let probe = |_| Probe {
        client: rng.pick(&["CLIENT", "FAR1", "FAR1", "FAR2", "FAR2", "FAR3"]),
        server: Some(rng.pick(&["OWN", "SECOND", "SERVICE", "ANY"])).filter(|_| !rng.one_in(4)),
        is_ipv6: rng.one_in(2),
    };
    let probes = (0..PROBES).map(probe).collect();
    let (cookies, later_rounds) = (rng.pick(&ALL_COOKIES), rng.below(3));
    let mut generator = Generator {
        service_device: rng.pick(&["lo", "lo", "server0"]),
        rng,
        present: BTreeSet::new(),
    };
    let mut rounds = vec![generator.first_round()];
    rounds.extend((0..later_rounds).map(|_| Vec::from([(); 3].map(|()| generator.change()))));
    let round = |lines: &Vec<String>| Round {
        commands: commands(lines),
        ..Round::default()
    };
    Scenario {
        topology,
        cookies,
        probes,
        rounds: rounds.iter().map(round).collect(),
    }
}

#[test]
fn shunt_does_as_linux_does() -> Outcome {
    let range = env::var("HOST_SEEDS").unwrap_or(USUAL_SEEDS.to_owned());
    let ends = range
        .split_once("..")
        .and_then(|(first, end)| first.parse().ok().zip(end.parse().ok()));
    let (first, end): (u64, u64) = ends.ok_or("HOST_SEEDS must be a range, such as 0..1000")?;
    let (seeds, outcomes) = (Mutex::new(first..end), Mutex::new(Vec::new()));
    let next_seed = || seeds.lock().unwrap().next();
    let work = || {
        while let Some(seed) = next_seed() {
            let outcome = scenario(seed).compare();
            if let Err(difference) = &outcome {
                eprintln!("seed {seed} differs: {difference}");
            }
            outcomes.lock().unwrap().push(outcome.map_err(|_| seed));
        }
    };
    let threads = thread::available_parallelism()?.get() * SEEDS_PER_CPU;
    thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));

    let outcomes = outcomes.into_inner()?;
    let agreed = Vec::from_iter(outcomes.iter().flatten());
    let connected: usize = agreed.iter().map(|one| one.connected).sum();
    eprintln!(
        "{} of {} hosts agree: {connected} connections, {} held through changes, and {} that \
         neither server took",
        agreed.len(),
        outcomes.len(),
        agreed.iter().map(|one| one.held).sum::<usize>(),
        agreed.iter().map(|one| one.not_connected).sum::<usize>(),
    );
    let failed = Vec::from_iter(outcomes.iter().filter_map(|outcome| outcome.as_ref().err()));
    assert!(failed.is_empty(), "these seeds differ: {failed:?}");
    // A single host may have no way in.
    assert!(connected > 0 || outcomes.len() == 1, "nothing was compared");
    Ok(())
}
