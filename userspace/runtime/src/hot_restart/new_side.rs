//! The new process's side of a replacement, from the swap of the program to the commit.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use shunt_host::{ListenAddr, Listener};
use socket2::{Domain, Socket, Type};

use super::control_channel::{ControlChannel, is_closed};
use super::offer::{Offer, explain, refusal};
use super::old_processes::{OldProcess, OldProcesses};
use super::protocol::{Descriptors, Fd, Parked, Step};
use crate::devices::Devices;
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};
use crate::worker::WorkerHandle;

/// An application that opens other ports than the old process's is ready when it has opened none for this long.
const LISTENERS_SETTLE: Duration = Duration::from_secs(1);
const WORKER_TIMEOUT: Duration = Duration::from_secs(10);
const FAILURE_CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// For each direction of a frame channel. It holds what a ring does.
const FRAME_CHANNEL_BYTES: usize = 4 << 20;

/// The new process has the queues, and the old process still accepts wherever the new process does not listen.
pub(super) struct NewSide {
    old_process: u64,
    its_listeners: Vec<ListenAddr>,
    /// How many listeners we had at the last look, and since when.
    ours: (usize, Instant),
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
        let (mut frame_channels, mut far_ends, mut places) =
            (Vec::new(), Descriptors::default(), Vec::new());
        for _ in 0..state.workers {
            let (ours, theirs) = new_frame_channel()?;
            frame_channels.push(Arc::new(ours));
            places.push(far_ends.add_owned(theirs.into()));
        }
        old_processes.all.push(OldProcess {
            process: state.process,
            generation: state.generation,
            channel,
            frame_channels,
        });
        tell_whether_old_process_listens(&workers, true);
        // A worker without frame channels would reset the old process's frames that another hands to it.
        wait_for_workers(
            &shared,
            old_processes.distribute_channels(&shared, &workers),
        )?;
        // Both programs redirect to the same sockets, so the old process goes on being served.
        devices.swap_program_in()?;
        let old_process = &old_processes.all[old_processes.all.len() - 1];
        match park(&old_process.channel, places, far_ends) {
            Ok(Ok(parked)) => {
                shared.cookies_sent.note(parked.last_cookie_epoch);
                for (generation, targets) in parked.targets {
                    targets.hold_for(&shared.steering, generation)?;
                }
            }
            Ok(Err(reason)) => return Err(refusal(&reason)),
            // It has ended, so the queues are ours all the same.
            Err(error) if is_closed(&error) => shared.cookies_sent.note_now(),
            Err(error) => return Err(explain(error)),
        }
        devices.take_queues()?;
        Ok(Self {
            old_process: state.generation,
            its_listeners: state.listening.into_iter().map(Into::into).collect(),
            ours: (0, Instant::now()),
        })
    }

    /// Commits if the application is ready or the old process has ended, and says whether it did.
    pub(super) fn poll(
        &mut self,
        old_processes: &OldProcesses,
        devices: &mut Devices,
    ) -> io::Result<bool> {
        let (shared, workers) = devices.shared_and_workers();
        let old_process = old_processes
            .all
            .last()
            .filter(|one| one.generation == self.old_process);
        if let Some(old_process) = old_process {
            if !self.is_ready(&shared) || shared.lifecycle.phase() != Phase::Running {
                return Ok(false);
            }
            match old_process
                .channel
                .send(&Step::Commit, &Descriptors::default())
            {
                Err(error) if !is_closed(&error) => return Err(explain(error)),
                _ => tracing::info!(
                    process = old_process.process,
                    "the running server is replaced"
                ),
            }
            // By its answer it has left the tools and this host's clients to us. There is no way back.
            let _ = old_process.channel.receive::<String>();
        }
        tell_whether_old_process_listens(&workers, false);
        devices.set_shared(false);
        lock(&shared.listening_ports).claim()?;
        shared.is_replacing.store(false, Ordering::Release);
        Ok(true)
    }

    fn is_ready(&mut self, shared: &Shared) -> bool {
        let ours = shared.listeners.snapshot();
        if self.ours.0 != ours.len() {
            self.ours = (ours.len(), Instant::now());
        }
        let has_all = |wanted: &[ListenAddr]| wanted.iter().all(|one| is_covered(*one, &ours));
        let declared = &shared.settings.listen;
        has_all(&self.its_listeners)
            || !declared.is_empty() && has_all(declared)
            || !ours.is_empty() && self.ours.1.elapsed() >= LISTENERS_SETTLE
    }
}

fn is_covered(address: ListenAddr, listeners: &[Listener]) -> bool {
    (listeners.iter()).any(|(listener, _)| listener.covers(address.ip(), address.port()))
}

fn tell_whether_old_process_listens(workers: &[WorkerHandle], listens: bool) {
    for worker in workers {
        worker.submit(move |datapath, _| datapath.io.old_processes.newest_listens = listens);
    }
}

fn wait_for_workers(shared: &Shared, answers: Vec<Receiver<()>>) -> io::Result<()> {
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

fn park(
    channel: &ControlChannel,
    places: Vec<Fd>,
    far_ends: Descriptors,
) -> io::Result<Result<Parked, String>> {
    channel.send(&Step::Begin(places), &far_ends)?;
    Ok(channel.receive()?.0)
}

fn new_frame_channel() -> io::Result<(Socket, Socket)> {
    let (one, other) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
    for socket in [&one, &other] {
        let force = nix::sys::socket::sockopt::SndBufForce;
        // After a change of user, `net.core.wmem_max` is the limit.
        nix::sys::socket::setsockopt(socket, force, &FRAME_CHANNEL_BYTES)
            .or_else(|_| socket.set_send_buffer_size(FRAME_CHANNEL_BYTES))?;
    }
    Ok((one, other))
}
