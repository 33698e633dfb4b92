//! The hand-over under a seeded scheduler, with several workers and generations.
//!
//! The forwarders, the frame channels, the probes and the order of [`TAKEOVER`] are the real ones.
//! The engines, the queues, the XDP program and the control channel are models. `SEEDS=7..8` runs
//! one seed.

mod counting;
mod drops;
mod long_turns;
mod model;

use std::sync::Arc;

use self::model::{Command, Health, Process, World};
use super::probe::ROUNDS_TO_STALL;
use super::{OldEndpoint, RecentSyns, ToNewProcess, ToOldProcesses, socket_pair};
use crate::hot_restart::protocol::{TAKEOVER, TakeoverStep};

const STEPS: usize = 1500;
const MOST_PROCESSES: usize = 6;

struct Handover {
    new: usize,
    /// The index of the next step in [`TAKEOVER`].
    step: usize,
    /// The old process's ends of the frame channels, until it parks.
    far_ends: Vec<ToNewProcess>,
}

struct Scenario {
    world: World,
    /// The last process to have committed.
    serving: usize,
    handover: Option<Handover>,
}

impl Scenario {
    fn begin(&mut self) {
        let workers = 1 + self.world.below(3);
        let old = &self.world.processes[self.serving];
        let mut new = Process::new(old.generation + 1, workers);
        new.steered.clone_from(&old.steered);
        new.old = old
            .old
            .iter()
            .map(|(index, it)| (*index, OldEndpoint::new(it.generation, it.sockets.clone())))
            .collect();
        let (near, far): (Vec<_>, Vec<_>) =
            old.workers.iter().map(|_| socket_pair().unwrap()).unzip();
        let sockets = near.into_iter().map(Arc::new).collect();
        new.old
            .push((self.serving, OldEndpoint::new(old.generation, sockets)));
        let far_ends = far
            .into_iter()
            .map(|it| ToNewProcess::new(it, old.generation))
            .collect();
        self.handover = Some(Handover {
            new: self.world.processes.len(),
            step: 0,
            far_ends,
        });
        self.world.processes.push(new);
        if self.world.below(2) == 0 {
            self.world.listen(self.world.processes.len() - 1);
        }
    }

    fn install_forwarders(process: &mut Process, newest_listens: bool) {
        let endpoints = Vec::from_iter(process.old.iter().map(|(_, it)| Arc::clone(it)));
        let (syns, count) = (Arc::new(RecentSyns::new()), process.workers.len());
        for (index, worker) in process.workers.iter_mut().enumerate() {
            let mut forwarder = ToOldProcesses::new(
                process.generation,
                (index, count),
                &endpoints,
                Arc::clone(&syns),
            );
            forwarder.newest_listens = newest_listens;
            worker.commands.push_back(Command::Install(forwarder));
        }
    }

    fn take_queues(process: &mut Process) {
        process.tell_all(|| Command::TakeQueues);
        process.tell_all(|| Command::ReadChannels);
    }

    /// One step of whichever supervisor has one to take.
    fn advance_handover(&mut self) {
        let Some(handover) = &mut self.handover else {
            return;
        };
        let world = &mut self.world;
        let [old, new] = world
            .processes
            .get_disjoint_mut([self.serving, handover.new])
            .unwrap();
        match (old.health, new.health, TAKEOVER.get(handover.step)) {
            (Health::Running, Health::Dead, _) => {
                world.program = self.serving;
                if handover.far_ends.is_empty() {
                    Self::install_forwarders(old, false);
                    Self::take_queues(old);
                }
                self.handover = None;
                return;
            }
            (_, Health::Stopped | Health::Dead, _)
            | (Health::Stopped, _, Some(TakeoverStep::Park)) => return,
            (.., Some(TakeoverStep::InstallForwarders)) => Self::install_forwarders(new, true),
            (.., Some(TakeoverStep::AwaitWorkers)) if new.has_commands() => return,
            (.., Some(TakeoverStep::AwaitWorkers)) => {}
            (.., Some(TakeoverStep::Park)) => {
                for (worker, far_end) in old
                    .workers
                    .iter_mut()
                    .zip(std::mem::take(&mut handover.far_ends))
                {
                    worker.commands.push_back(Command::Park(far_end));
                }
                if old.has_commands() {
                    return;
                }
                new.steered.extend(&old.steered);
            }
            (.., Some(TakeoverStep::SwapProgram)) => world.program = handover.new,
            (.., Some(TakeoverStep::TakeQueues)) => Self::take_queues(new),
            (.., None) if new.listeners.is_empty() => return,
            (.., None) => {
                new.tell_all(|| Command::Committed);
                old.old.clear();
                self.serving = handover.new;
                self.handover = None;
                return;
            }
        }
        handover.step += 1;
    }

    /// The process whose workers have the queues, or are about to.
    fn holder(&self) -> Option<usize> {
        match &self.handover {
            Some(handover) if handover.step == TAKEOVER.len() => Some(handover.new),
            Some(handover) if handover.far_ends.is_empty() => None,
            _ => Some(self.serving),
        }
    }

    fn supervise(&mut self) {
        let processes = &self.world.processes;
        let Some(holder) = self
            .holder()
            .filter(|it| processes[*it].health == Health::Running)
        else {
            return;
        };
        let is_dead = Vec::from_iter(processes.iter().map(|it| it.health == Health::Dead));
        let process = &mut self.world.processes[holder];
        for (_, ended) in process
            .old
            .extract_if(.., |(index, _)| is_dead[*index])
            .collect::<Vec<_>>()
        {
            process.tell_all(|| Command::StopAsking(ended.generation));
        }
        process
            .old
            .iter()
            .for_each(|(_, endpoint)| endpoint.probe(process.generation));
    }

    /// Never the only process that can serve.
    fn kill(&mut self, victim: usize) {
        let survivor = match &self.handover {
            Some(handover) if victim == handover.new => Some(self.serving),
            Some(handover) if victim == self.serving => Some(handover.new),
            None if victim == self.serving => return,
            _ => None,
        };
        if let Some(survivor) = survivor {
            if self.world.processes[survivor].health == Health::Dead {
                return;
            }
            // With no listener left, refusing a client would be right.
            self.world.listen(survivor);
            self.world.forget_ports_unknown_to(survivor);
        }
        self.world.processes[victim].kill();
    }

    fn step(&mut self) {
        let process = self.world.below(self.world.processes.len());
        match self.world.below(200) {
            0..2 if self.handover.is_none() && self.world.processes.len() < MOST_PROCESSES => {
                self.begin()
            }
            2..22 => self.advance_handover(),
            22..26 => self.world.listen(process),
            26..32 => self.supervise(),
            32..36 => self.world.accept_client(),
            36..39 => self.world.connect_out(process),
            39..55 => self.world.send_on_any_connection(),
            55..75 => drop(self.world.carry_one_frame()),
            75 => self.world.set_health(process, Health::Stopped),
            76..79 => self.world.set_health(process, Health::Running),
            79 if self.world.below(4) == 0 => self.kill(process),
            _ => self.world.run_any_worker(process),
        }
    }

    fn run_fairly(&mut self, rounds: u32) {
        for _ in 0..rounds {
            self.advance_handover();
            self.supervise();
            self.world.settle();
        }
    }

    /// Leaves old processes stopped, and checks that all the others make progress.
    fn check_progress(&mut self) {
        let newest = self.handover.as_ref().map_or(self.serving, |it| it.new);
        for process in [self.serving, newest] {
            self.world.set_health(process, Health::Running);
            self.world.listen(process);
        }
        self.run_fairly(2 * ROUNDS_TO_STALL);
        assert!(self.handover.is_none(), "the hand-over never ends");
        self.world.assert_serves();
        for process in 0..self.world.processes.len() {
            self.kill(process);
        }
        self.run_fairly(2);
        let workers = &self.world.processes[self.serving].workers;
        assert!(
            workers.iter().all(|it| it.forwarder.is_none()),
            "a forwarder is left over"
        );
        self.world.assert_serves();
    }
}

#[test]
fn no_schedule_resets_a_connection_or_holds_up_the_newest_process() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..300".to_owned());
    let (first, end) = seeds
        .split_once("..")
        .expect("SEEDS is a range, as in 7..8");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let run = || {
            let mut scenario = Scenario {
                world: World::new(seed),
                serving: 0,
                handover: None,
            };
            (0..STEPS).for_each(|_| scenario.step());
            scenario.check_progress();
        };
        assert!(std::panic::catch_unwind(run).is_ok(), "seed {seed} fails");
    }
}
