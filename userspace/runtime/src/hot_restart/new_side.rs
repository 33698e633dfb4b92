//! The new process's side of a hand-over, from its workers' start to the commit.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use shunt_host::ListenAddr;

use super::control_channel::{ControlChannel, is_closed};
use super::forwarding::{ToOldProcesses, socket_pair};
use super::offer::{ANSWER_TIMEOUT, Offer, describe_dropped, explain, is_covered, refusal};
use super::old_processes::{OldProcess, OldProcesses};
use super::protocol::{Attachments, Parked, Step, TAKEOVER, TakeoverStep};
use crate::devices::Devices;
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};

/// An application that opens other ports than the old process's is ready when it has opened none for this long.
const LISTENERS_SETTLE: Duration = Duration::from_secs(1);
const WORKER_TIMEOUT: Duration = Duration::from_secs(10);
const FAILURE_CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// An old process that takes longer to answer `Commit` is not waited for.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The new process has the queues, and the old one still accepts wherever the new one does not listen.
pub(super) struct NewSide {
    old_generation: u64,
    old_listeners: Vec<ListenAddr>,
    /// How many listeners we had at the last look, and since when.
    ours: (usize, Instant),
    committed_at: Option<Instant>,
}

impl NewSide {
    pub(super) fn begin(
        offer: Offer,
        old_processes: &mut OldProcesses,
        devices: &mut Devices,
    ) -> io::Result<Self> {
        let Offer {
            channel,
            state,
            mut descriptors,
        } = offer;
        let (shared, workers) = devices.shared_and_workers();
        old_processes.generation = state.generation + 1;
        for earlier in &state.old_processes {
            old_processes.inherit(&shared, earlier, &mut descriptors)?;
        }
        state.targets.hold_for(&shared.steering, state.generation)?;
        let (mut ours, mut theirs, mut places) = (Vec::new(), Attachments::default(), Vec::new());
        for _ in 0..state.workers {
            let (near, far) = socket_pair()?;
            ours.push(Arc::new(near));
            places.push(theirs.share(Arc::new(far)));
        }
        let newest = old_processes.all.len();
        old_processes.all.push(OldProcess::new(
            state.process,
            state.generation,
            channel,
            ours,
        ));
        let (begin, mut installed) = (Step::Begin(places), Vec::new());
        for step in TAKEOVER {
            match step {
                TakeoverStep::InstallForwarders => {
                    installed = old_processes.install_forwarders(&shared, &workers, true)
                }
                TakeoverStep::AwaitWorkers => wait_for_workers(&shared, &installed)?,
                TakeoverStep::Park => {
                    let channel = &mut old_processes.all[newest].channel;
                    park(&shared, channel, &begin, std::mem::take(&mut theirs))?;
                }
                TakeoverStep::SwapProgram => devices.swap_program_in()?,
                TakeoverStep::TakeQueues => devices.take_queues()?,
            }
        }
        Ok(Self {
            old_generation: state.generation,
            old_listeners: state.listening.into_iter().map(Into::into).collect(),
            ours: (0, Instant::now()),
            committed_at: None,
        })
    }

    /// Commits once the application is ready or the old process has ended. Says whether all is done.
    pub(super) fn poll(
        &mut self,
        old_processes: &mut OldProcesses,
        devices: &mut Devices,
    ) -> io::Result<bool> {
        let (shared, workers) = devices.shared_and_workers();
        let ours = Vec::from_iter(
            shared
                .listeners
                .snapshot()
                .iter()
                .map(|(address, _)| *address),
        );
        let old = old_processes.all.last_mut();
        if let Some(old) = old.filter(|old| old.endpoint.generation == self.old_generation) {
            if self.committed_at.is_none() && self.is_ready(&shared, &ours) {
                // The socket has room: all that we sent before has been answered.
                old.channel
                    .send(&Step::Commit, Attachments::default())
                    .map_err(explain)?;
                self.committed_at = Some(Instant::now());
                tracing::info!(process = old.process, "the running server is replaced");
                if let Some(dropped) = describe_dropped(self.old_listeners.iter().copied(), &ours) {
                    tracing::warn!("the replacement closes {dropped}");
                }
            }
            // By its answer it has left the tools and the local clients to us.
            if !self
                .committed_at
                .is_some_and(|at| old.has_answered || at.elapsed() >= COMMIT_TIMEOUT)
            {
                return Ok(false);
            }
        }
        for worker in workers.iter() {
            worker.submit(|datapath, _| {
                if let Some(forwarder) = datapath.forwarder::<ToOldProcesses>() {
                    forwarder.newest_listens = false;
                }
            });
        }
        devices.set_shared(false);
        lock(&shared.listening_ports).claim()?;
        shared.is_replacing.store(false, Ordering::Release);
        Ok(true)
    }

    /// Until then, our end lets the old process keep serving.
    pub(super) fn has_committed(&self) -> bool {
        self.committed_at.is_some()
    }

    fn is_ready(&mut self, shared: &Shared, ours: &[ListenAddr]) -> bool {
        if self.ours.0 != ours.len() {
            self.ours = (ours.len(), Instant::now());
        }
        let has_all = |wanted: &[ListenAddr]| wanted.iter().all(|one| is_covered(*one, ours));
        let declared = &shared.settings.listen;
        let listens = has_all(&self.old_listeners)
            || !declared.is_empty() && has_all(declared)
            || !ours.is_empty() && self.ours.1.elapsed() >= LISTENERS_SETTLE;
        listens && shared.lifecycle.phase() == Phase::Running
    }
}

fn wait_for_workers(shared: &Shared, answers: &[Receiver<()>]) -> io::Result<()> {
    let deadline = Instant::now() + WORKER_TIMEOUT;
    for answer in answers {
        while answer.recv_timeout(FAILURE_CHECK_INTERVAL).is_err() {
            if shared.lifecycle.has_failed() || Instant::now() >= deadline {
                return Err(refusal(
                    "a worker of the new process is blocked: move its slow work before the start",
                ));
            }
        }
    }
    Ok(())
}

/// Returns once the old process has left the queues.
fn park(
    shared: &Shared,
    channel: &mut ControlChannel,
    begin: &Step,
    frame_channels: Attachments,
) -> io::Result<()> {
    match channel.request::<Result<Parked, String>>(begin, frame_channels, ANSWER_TIMEOUT) {
        Ok((Ok(parked), _)) => {
            shared.cookies_sent.note(parked.last_cookie_epoch);
            let mut targets = parked.targets.iter();
            targets.try_for_each(|(generation, targets)| {
                targets.hold_for(&shared.steering, *generation)
            })
        }
        Ok((Err(reason), _)) => Err(refusal(&reason)),
        // It has ended, so the queues are ours all the same.
        Err(error) if is_closed(&error) => {
            shared.cookies_sent.note_now();
            Ok(())
        }
        Err(error) => Err(explain(error)),
    }
}
