//! The earlier processes that still have connections, as the supervisor keeps them.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt_xdp::Holder;
use socket2::Socket;

use super::control_channel::ControlChannel;
use super::control_socket::NEW_PROCESS_TIMEOUT;
use super::protocol::{Descriptors, OldProcessState, Targets};
use crate::shared::{Shared, lock};
use crate::worker::{self, FrameChannel, WorkerHandle};

const TERMINATION_TIMEOUT: Duration = Duration::from_secs(2);
const TERMINATION_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct OldProcess {
    pub(super) process: u32,
    pub(super) generation: u64,
    pub(super) channel: ControlChannel,
    /// One for each of its workers.
    pub(super) frame_channels: Vec<Arc<Socket>>,
}

#[derive(Default)]
pub(super) struct OldProcesses {
    /// Ours. It is one more than that of the last process to have had the queues.
    pub(super) generation: u64,
    /// Oldest first.
    pub(super) all: Vec<OldProcess>,
}

impl OldProcesses {
    pub(super) fn inherit(
        &mut self,
        shared: &Shared,
        state: &OldProcessState,
        descriptors: &mut Descriptors,
    ) -> io::Result<()> {
        state.targets.hold_for(&shared.steering, state.generation)?;
        let channel: UnixStream = descriptors.take(state.channel)?;
        let frame_channels = state
            .frame_channels
            .iter()
            .map(|fd| descriptors.take(*fd).map(Arc::new));
        self.all.push(OldProcess {
            process: state.process,
            generation: state.generation,
            channel: ControlChannel::new(channel, NEW_PROCESS_TIMEOUT)?,
            frame_channels: frame_channels.collect::<io::Result<_>>()?,
        });
        Ok(())
    }

    pub(super) fn export(
        &self,
        shared: &Shared,
        descriptors: &mut Descriptors,
    ) -> io::Result<Vec<OldProcessState>> {
        let describe = |one: &OldProcess| {
            Ok(OldProcessState {
                process: one.process,
                generation: one.generation,
                channel: descriptors.add(&one.channel)?,
                frame_channels: (one
                    .frame_channels
                    .iter()
                    .map(|socket| descriptors.add(socket)))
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

    /// Gives the workers their frame channels. Call before they get the queues. Each answers when it has them.
    pub(super) fn distribute_channels(
        &self,
        shared: &Shared,
        workers: &[WorkerHandle],
    ) -> Vec<Receiver<()>> {
        self.publish(shared);
        let distribute_channels = |worker: &WorkerHandle| {
            let mut theirs = Vec::new();
            for one in self.all.iter().rev() {
                for (index, socket) in one.frame_channels.iter().enumerate() {
                    let reads = index % workers.len() == worker.index;
                    let writes = worker.index % one.frame_channels.len() == index;
                    theirs.extend((reads || writes).then(|| worker::OldProcessChannel {
                        generation: one.generation,
                        frame_channel: FrameChannel::new(
                            Arc::clone(socket),
                            self.generation as u8,
                            reads,
                            writes,
                        ),
                    }));
                }
            }
            worker.ask(|datapath, _| {
                datapath.io.new_process = None;
                datapath.io.old_processes.set(theirs);
            })
        };
        workers.iter().map(distribute_channels).collect()
    }

    /// Lets go of all that was kept for those that have ended.
    pub(super) fn poll(&mut self, shared: &Arc<Shared>, workers: &[WorkerHandle]) {
        let ended: Vec<_> = (self.all.extract_if(.., |one| one.channel.has_closed())).collect();
        for &OldProcess {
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
                    datapath.io.old_processes.stop_asking(generation);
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
    pub(super) fn terminate(&self) {
        self.all.iter().for_each(|one| one.channel.hang_up());
        let deadline = Instant::now() + TERMINATION_TIMEOUT;
        while Instant::now() < deadline && !self.all.iter().all(|one| one.channel.has_closed()) {
            thread::sleep(TERMINATION_PAUSE);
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
