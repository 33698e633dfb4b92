//! The earlier processes that still have connections, as the supervisor keeps them.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt_xdp::Holder;
use socket2::Socket;

use super::channel::Channel;
use super::entrance::HEIR_PATIENCE;
use crate::shared::{Shared, lock};
use crate::start::estate::{Descriptors, PredecessorEstate, Targets};
use crate::worker::{self, Passage, WorkerHandle};

const DISMISSAL_PATIENCE: Duration = Duration::from_secs(2);
const DISMISSAL_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Predecessor {
    pub(super) process: u32,
    pub(super) generation: u64,
    pub(super) channel: Channel,
    /// One for each of its workers.
    pub(super) passages: Vec<Arc<Socket>>,
}

#[derive(Default)]
pub(super) struct Predecessors {
    /// Ours. It is one more than that of the last process to have had the queues.
    pub(super) generation: u64,
    /// Oldest first.
    pub(super) all: Vec<Predecessor>,
}

impl Predecessors {
    pub(super) fn inherit(
        &mut self,
        shared: &Shared,
        estate: &PredecessorEstate,
        descriptors: &mut Descriptors,
    ) -> io::Result<()> {
        estate
            .targets
            .hold_for(&shared.steering, estate.generation)?;
        let channel: UnixStream = descriptors.take(estate.channel)?;
        let passages = estate
            .passages
            .iter()
            .map(|fd| descriptors.take(*fd).map(Arc::new));
        self.all.push(Predecessor {
            process: estate.process,
            generation: estate.generation,
            channel: Channel::new(channel, HEIR_PATIENCE)?,
            passages: passages.collect::<io::Result<_>>()?,
        });
        Ok(())
    }

    pub(super) fn bequeath(
        &self,
        shared: &Shared,
        descriptors: &mut Descriptors,
    ) -> io::Result<Vec<PredecessorEstate>> {
        let describe = |one: &Predecessor| {
            Ok(PredecessorEstate {
                process: one.process,
                generation: one.generation,
                channel: descriptors.add(&one.channel)?,
                passages: (one.passages.iter().map(|socket| descriptors.add(socket)))
                    .collect::<io::Result<_>>()?,
                targets: Targets::held_by(&shared.steering, Some(one.generation)),
            })
        };
        self.all.iter().map(describe).collect()
    }

    /// What is steered for each generation, and for ours.
    pub(super) fn all_targets(&self, shared: &Shared) -> Vec<(u64, Targets)> {
        let holders = self.all.iter().map(|one| Some(one.generation));
        let targets = |holder: Holder| {
            let generation = holder.unwrap_or(self.generation);
            (generation, Targets::held_by(&shared.steering, holder))
        };
        holders.chain([None]).map(targets).collect()
    }

    /// Gives the workers their passages. Call before they get the queues. Each answers when it has them.
    pub(super) fn introduce(&self, shared: &Shared, workers: &[WorkerHandle]) -> Vec<Receiver<()>> {
        self.publish(shared);
        let introduce = |worker: &WorkerHandle| {
            let mut theirs = Vec::new();
            for one in self.all.iter().rev() {
                for (index, socket) in one.passages.iter().enumerate() {
                    let reads = index % workers.len() == worker.index;
                    let writes = worker.index % one.passages.len() == index;
                    theirs.extend((reads || writes).then(|| worker::Predecessor {
                        generation: one.generation,
                        passage: Passage::new(
                            Arc::clone(socket),
                            self.generation as u8,
                            reads,
                            writes,
                        ),
                    }));
                }
            }
            worker.ask(|datapath, _| {
                datapath.edge.successor = None;
                datapath.edge.predecessors.set(theirs);
            })
        };
        workers.iter().map(introduce).collect()
    }

    /// Lets go of all that was kept for those that have ended.
    pub(super) fn attend(&mut self, shared: &Arc<Shared>, workers: &[WorkerHandle]) {
        let ended: Vec<_> = (self.all.extract_if(.., |one| one.channel.has_closed())).collect();
        for &Predecessor {
            process,
            generation,
            ..
        } in &ended
        {
            tracing::info!(process, "an earlier process has ended");
            // The last worker to have stopped releases the ports, which any of them can add to.
            let release = Arc::new(Release(Arc::clone(shared), generation));
            for worker in workers {
                let release = Arc::clone(&release);
                worker.submit(move |datapath, _| {
                    datapath.edge.predecessors.stop_asking(generation);
                    drop(release);
                });
            }
            lock(&shared.source_ports).try_all_again();
        }
        if !ended.is_empty() {
            self.publish(shared);
        }
    }

    /// Has them end while our workers can still send their resets.
    pub(super) fn dismiss(&self) {
        self.all.iter().for_each(|one| one.channel.hang_up());
        let deadline = Instant::now() + DISMISSAL_PATIENCE;
        while Instant::now() < deadline && !self.all.iter().all(|one| one.channel.has_closed()) {
            thread::sleep(DISMISSAL_PAUSE);
        }
    }

    fn publish(&self, shared: &Shared) {
        if self.all.is_empty() {
            lock(&shared.listening_ports).free_inherited();
        }
        *lock(&shared.draining_processes) = self.all.iter().map(|one| one.process).collect();
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.all.iter().map(|one| one.channel.as_fd().as_raw_fd())
    }
}

/// Dropping it ends the steering for a generation.
struct Release(Arc<Shared>, u64);

impl Drop for Release {
    fn drop(&mut self) {
        let (steering, holder) = (&self.0.steering, Some(self.1));
        for (target, _) in steering.held_by(holder) {
            if let Err(error) = steering.hold(target, holder, None) {
                tracing::warn!(%error, "port {} of an earlier process stays steered", target.1);
            }
        }
    }
}
