//! The heir's side of a replacement, from the swap of the program to the commit.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use shunt_host::{ListenAddr, Listener};
use socket2::{Domain, Socket, Type};

use super::channel::{Channel, is_closed};
use super::inheritance::{Inheritance, explain, refusal};
use super::predecessors::{Predecessor, Predecessors};
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};
use crate::start::devices::Devices;
use crate::start::estate::{Descriptors, Fd, Parked, Step};
use crate::worker::WorkerHandle;

/// An application that opens other ports than the giver's is ready when it has opened none for this long.
const LISTENERS_SETTLE: Duration = Duration::from_secs(1);
const WORKER_PATIENCE: Duration = Duration::from_secs(10);
const FAILURE_CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// For each direction of a passage. It holds what a ring does.
const PASSAGE_BYTES: usize = 4 << 20;

/// The heir has the queues, and the giver still accepts wherever the heir does not listen.
pub(super) struct Taking {
    giver: u64,
    its_listeners: Vec<ListenAddr>,
    /// How many listeners we had at the last look, and since when.
    ours: (usize, Instant),
}

impl Taking {
    pub(super) fn begin(
        inheritance: Inheritance,
        predecessors: &mut Predecessors,
        devices: &mut Devices,
    ) -> io::Result<Self> {
        let Inheritance {
            channel,
            estate,
            mut descriptors,
        } = inheritance;
        let (shared, workers) = devices.crew();
        predecessors.generation = estate.generation + 1;
        for earlier in &estate.predecessors {
            predecessors.inherit(&shared, earlier, &mut descriptors)?;
        }
        estate
            .targets
            .hold_for(&shared.steering, estate.generation)?;
        let (mut passages, mut far_ends, mut places) =
            (Vec::new(), Descriptors::default(), Vec::new());
        for _ in 0..estate.workers {
            let (ours, theirs) = new_passage()?;
            passages.push(Arc::new(ours));
            places.push(far_ends.add_owned(theirs.into()));
        }
        predecessors.all.push(Predecessor {
            process: estate.process,
            generation: estate.generation,
            channel,
            passages,
        });
        tell_whether_giver_listens(&workers, true);
        // A worker without passages would reset the giver's frames that another hands to it.
        wait_for_workers(&shared, predecessors.introduce(&shared, &workers))?;
        // Both programs redirect to the same sockets, so the giver goes on being served.
        devices.swap_program_in()?;
        let giver = &predecessors.all[predecessors.all.len() - 1];
        match park(&giver.channel, places, far_ends) {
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
            giver: estate.generation,
            its_listeners: estate.listening.into_iter().map(Into::into).collect(),
            ours: (0, Instant::now()),
        })
    }

    /// Commits if the application is ready or the giver has ended, and says whether it did.
    pub(super) fn attend(
        &mut self,
        predecessors: &Predecessors,
        devices: &mut Devices,
    ) -> io::Result<bool> {
        let (shared, workers) = devices.crew();
        let giver = predecessors
            .all
            .last()
            .filter(|one| one.generation == self.giver);
        if let Some(giver) = giver {
            if !self.is_ready(&shared) || shared.lifecycle.phase() != Phase::Running {
                return Ok(false);
            }
            match giver.channel.send(&Step::Commit, &Descriptors::default()) {
                Err(error) if !is_closed(&error) => return Err(explain(error)),
                _ => tracing::info!(process = giver.process, "the running server is replaced"),
            }
            // By its answer it has left the tools and this host's clients to us. There is no way back.
            let _ = giver.channel.receive::<String>();
        }
        tell_whether_giver_listens(&workers, false);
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

fn tell_whether_giver_listens(workers: &[WorkerHandle], listens: bool) {
    for worker in workers {
        worker.submit(move |datapath, _| datapath.edge.predecessors.newest_listens = listens);
    }
}

fn wait_for_workers(shared: &Shared, answers: Vec<Receiver<()>>) -> io::Result<()> {
    let deadline = Instant::now() + WORKER_PATIENCE;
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
    channel: &Channel,
    places: Vec<Fd>,
    far_ends: Descriptors,
) -> io::Result<Result<Parked, String>> {
    channel.send(&Step::Begin(places), &far_ends)?;
    Ok(channel.receive()?.0)
}

fn new_passage() -> io::Result<(Socket, Socket)> {
    let (one, other) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
    for socket in [&one, &other] {
        let force = nix::sys::socket::sockopt::SndBufForce;
        // After a change of user, `net.core.wmem_max` is the limit.
        nix::sys::socket::setsockopt(socket, force, &PASSAGE_BYTES)
            .or_else(|_| socket.set_send_buffer_size(PASSAGE_BYTES))?;
    }
    Ok((one, other))
}
