//! Two engines and the network between them, all chosen by one seed.
//!
//! A run passes if every byte arrives exactly, no connection idles beyond its timers, every frame is well formed, and both
//! engines hold nothing at the end.

pub mod bulk;

mod endpoint;
mod event_loop;
mod host;
mod link;
mod liveness;
mod scenario;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::Capture;
use event_loop::Simulation;
use scenario::Scenario;

/// How often each thing happened: the engines' counters, and what the network did.
pub type Counts = BTreeMap<&'static str, u64>;

/// A run that went wrong.
#[derive(Debug)]
pub struct Failure {
    /// Replays the run.
    pub seed: u64,
    /// Microseconds of virtual time.
    pub at: u64,
    pub fault: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, at, fault } = self;
        let seconds = *at as f64 / 1e6;
        write!(
            f,
            "seed {seed}, at {seconds} s: {fault}; replay with `sim --seed {seed} --pcap FILE`"
        )
    }
}

/// Runs one seed, and adds what happened to `counts`. Frames are captured as they are sent.
pub fn run(seed: u64, counts: &mut Counts, capture: Option<&mut Capture>) -> Result<(), Failure> {
    let scenario = Scenario::new(seed);
    let mut simulation = Simulation::new(&scenario, capture);
    let outcome = catch_unwind(AssertUnwindSafe(|| simulation.run()));
    simulation.add_to(counts);
    let outcome = outcome.unwrap_or_else(|_| Err("a panic".into()));
    outcome.map_err(|fault| Failure {
        seed,
        at: simulation.now,
        fault,
    })
}

/// The settings, impairments and transfers that `seed` stands for.
pub fn describe(seed: u64) -> String {
    format!("{:#?}", Scenario::new(seed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_whose_timers_run_late_is_caught_idling() {
        let mut faults = String::new();
        for seed in 0..200 {
            let mut scenario = Scenario::new(seed);
            scenario.hosts[seed as usize % 2].timer_delay = 30_000;
            faults.extend(Simulation::new(&scenario, None).run().err());
        }
        for action in ["RepeatSyn", "SendData", "RetransmitOrProbe", "Acknowledge"] {
            assert!(faults.contains(action), "{action}");
        }
    }
}
