//! The old processes that still have connections, as the supervisor keeps them.

use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt_xdp::Holder;
use socket2::Socket;

use super::control_channel::{ControlChannel, Input};
use super::forwarding::{OldEndpoint, RecentSyns, ToOldProcesses};
use super::protocol::{Attachments, Descriptors, OldProcessState, Targets};
use crate::shared::{Shared, lock};
use crate::worker::WorkerHandle;

const TERMINATION_TIMEOUT: Duration = Duration::from_secs(2);
const TERMINATION_PAUSE: Duration = Duration::from_millis(5);
const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// A stalled process is given up after `shutdown-timeout`, but no sooner than this.
const SHORTEST_STALL_TO_GIVE_UP: Duration = Duration::from_secs(5);

pub(super) struct OldProcess {
    pub(super) process: u32,
    pub(super) channel: ControlChannel,
    pub(super) endpoint: Arc<OldEndpoint>,
    /// It has sent something since it parked, which can only be the answer to `Commit`.
    pub(super) has_answered: bool,
    /// The probes in a row that found it stalled.
    stalled_rounds: u32,
}

impl OldProcess {
    pub(super) fn new(
        process: u32,
        generation: u64,
        channel: ControlChannel,
        frame_channels: Vec<Arc<Socket>>,
    ) -> Self {
        let endpoint = OldEndpoint::new(generation, frame_channels);
        Self {
            process,
            channel,
            endpoint,
            has_answered: false,
            stalled_rounds: 0,
        }
    }

    fn has_ended(&mut self) -> bool {
        let input = self.channel.discard_input();
        self.has_answered |= input == Input::Bytes;
        input == Input::Closed
    }

    /// Says whether it has been stalled for too long.
    fn probe(&mut self, generation: u64, limit: Duration) -> bool {
        self.endpoint.probe(generation);
        let process = self.process;
        if !self.endpoint.is_stalled() {
            if std::mem::take(&mut self.stalled_rounds) > 0 {
                tracing::info!(process, "an earlier process answers again");
            }
            return false;
        }
        if self.stalled_rounds == 0 {
            tracing::warn!(
                process,
                "an earlier process does not answer, so its connections wait: resume it or end it"
            );
        }
        self.stalled_rounds = self.stalled_rounds.saturating_add(1);
        PROBE_INTERVAL * self.stalled_rounds > limit
    }
}

#[derive(Default)]
pub(super) struct OldProcesses {
    /// Ours. It is one more than that of the last process to have had the queues.
    pub(super) generation: u64,
    /// Oldest first.
    pub(super) all: Vec<OldProcess>,
    next_probe: Option<Instant>,
}

impl OldProcesses {
    pub(super) fn inherit(
        &mut self,
        shared: &Shared,
        state: &OldProcessState,
        descriptors: &mut Descriptors,
    ) -> io::Result<()> {
        state.targets.hold_for(&shared.steering, state.generation)?;
        let channel = ControlChannel::new(descriptors.take(state.channel)?);
        let sockets = state
            .frame_channels
            .iter()
            .map(|fd| descriptors.take(*fd).map(Arc::new));
        let sockets = sockets.collect::<io::Result<_>>()?;
        self.all.push(OldProcess::new(
            state.process,
            state.generation,
            channel,
            sockets,
        ));
        Ok(())
    }

    pub(super) fn export(
        &self,
        shared: &Shared,
        attachments: &mut Attachments,
    ) -> io::Result<Vec<OldProcessState>> {
        let describe = |old: &OldProcess| {
            let (generation, sockets) = (old.endpoint.generation, old.endpoint.sockets.iter());
            Ok(OldProcessState {
                process: old.process,
                generation,
                channel: attachments.add(&old.channel)?,
                frame_channels: sockets
                    .map(|socket| attachments.share(socket.clone()))
                    .collect(),
                targets: Targets::held_by(&shared.steering, Some(generation)),
            })
        };
        self.all.iter().map(describe).collect()
    }

    /// What is steered for each generation, and for ours.
    pub(super) fn all_targets(&self, shared: &Shared) -> Vec<(u64, Targets)> {
        let holders = self.all.iter().map(|old| Some(old.endpoint.generation));
        let targets = |holder: Holder| {
            let generation = holder.unwrap_or(self.generation);
            (generation, Targets::held_by(&shared.steering, holder))
        };
        holders.chain([None]).map(targets).collect()
    }

    /// Gives each worker its forwarder. Call before they get the queues. Each answers when it has it.
    pub(super) fn install_forwarders(
        &self,
        shared: &Shared,
        workers: &[WorkerHandle],
        newest_listens: bool,
    ) -> Vec<Receiver<()>> {
        self.publish(shared);
        let endpoints = Vec::from_iter(self.all.iter().map(|old| Arc::clone(&old.endpoint)));
        let syns = Arc::new(RecentSyns::new());
        let install = |worker: &WorkerHandle| {
            let place = (worker.index, workers.len());
            let mut forwarder =
                ToOldProcesses::new(self.generation, place, &endpoints, Arc::clone(&syns));
            forwarder.newest_listens = newest_listens;
            worker.ask(|datapath, _| datapath.io.forwarder = Some(Box::new(forwarder)))
        };
        workers.iter().map(install).collect()
    }

    /// Lets go of all that was kept for those that have ended.
    pub(super) fn reap(&mut self, shared: &Arc<Shared>, workers: &[WorkerHandle]) {
        for old in self
            .all
            .extract_if(.., OldProcess::has_ended)
            .collect::<Vec<_>>()
        {
            tracing::info!(process = old.process, "an earlier process has ended");
            self.release(&old, shared, workers);
        }
    }

    /// Call while our workers have the queues. Says when to call again.
    pub(super) fn probe(
        &mut self,
        shared: &Arc<Shared>,
        workers: &[WorkerHandle],
    ) -> Option<Instant> {
        let now = Instant::now();
        if self.next_probe.is_none_or(|next| now >= next) {
            self.next_probe = Some(now + PROBE_INTERVAL);
            let limit = shared
                .settings
                .replaced_grace
                .max(SHORTEST_STALL_TO_GIVE_UP);
            let lost = self
                .all
                .extract_if(.., |old| old.probe(self.generation, limit));
            for old in lost.collect::<Vec<_>>() {
                tracing::warn!(
                    process = old.process,
                    "an earlier process has not answered within shutdown-timeout, so its connections are given up"
                );
                for socket in &old.endpoint.sockets {
                    // This cannot fail on a connected socket.
                    let _ = socket.shutdown(Shutdown::Both);
                }
                self.release(&old, shared, workers);
            }
            self.publish(shared);
        }
        self.next_probe.filter(|_| !self.all.is_empty())
    }

    fn release(&self, old: &OldProcess, shared: &Arc<Shared>, workers: &[WorkerHandle]) {
        let generation = old.endpoint.generation;
        // The last worker to have stopped releases the ports, which any of them can add to.
        let steering = Arc::new(SteeringGuard(Arc::clone(shared), generation));
        for worker in workers {
            let steering = Arc::clone(&steering);
            worker.submit(move |datapath, _| {
                if let Some(forwarder) = datapath.forwarder::<ToOldProcesses>() {
                    forwarder.stop_asking(generation);
                }
                drop(steering);
            });
        }
        lock(&shared.source_ports).try_all_again();
        self.publish(shared);
    }

    /// Has them end while our workers can still send their resets.
    pub(super) fn terminate(&mut self) {
        self.all.iter().for_each(|old| old.channel.hang_up());
        let deadline = Instant::now() + TERMINATION_TIMEOUT;
        while Instant::now() < deadline && !self.all.iter_mut().all(OldProcess::has_ended) {
            thread::sleep(TERMINATION_PAUSE);
        }
    }

    fn publish(&self, shared: &Shared) {
        let stalled = self.all.iter().filter(|old| old.endpoint.is_stalled());
        shared
            .stalled_processes
            .store(stalled.count() as u64, Ordering::Relaxed);
        *lock(&shared.draining_processes) = self.all.iter().map(|old| old.process).collect();
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.all.iter().map(|old| old.channel.as_fd().as_raw_fd())
    }
}

/// Dropping it ends the steering for a generation.
struct SteeringGuard(Arc<Shared>, u64);

impl Drop for SteeringGuard {
    fn drop(&mut self) {
        let (steering, holder) = (&self.0.steering, Some(self.1));
        for (target, _) in steering.held_by(holder) {
            if let Err(error) = steering.hold(target, holder, None) {
                tracing::warn!(%error, "port {} of an earlier process stays steered", target.1);
            }
        }
    }
}
