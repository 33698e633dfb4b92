//! The running stack's side of a replacement, from the request to the start of its drain.

use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::control_channel::{ControlChannel, Input, is_closed};
use super::control_socket::refuse;
use super::forwarding::ToNewProcess;
use super::old_processes::OldProcesses;
use super::protocol::{Attachments, Descriptors, Fd, Hello, Parked, Step, VERSION};
use crate::shared::Shared;
use crate::worker::WorkerHandle;

const WORKER_TIMEOUT: Duration = Duration::from_secs(5);
/// For a NIC to send what it has.
const TRANSMIT_TIMEOUT: Duration = Duration::from_secs(1);
/// For a process that has connected to say what it wants.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// Handshakes get two more SYN-ACKs in this time.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// Lets the application accept the last connections, and their first requests arrive.
const LAST_ARRIVALS: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Connected,
    /// The new process has the state, so nothing of it may change.
    Offered,
    /// The new process has the queues.
    Parked,
    Replaced,
}

pub(super) enum Event {
    Hello { is_daemon: bool },
    Begin(Vec<Fd>, Descriptors),
    Commit,
    Gone,
}

pub(super) struct OldSide {
    pub(super) channel: ControlChannel,
    pub(super) new_pid: u32,
    pub(super) stage: Stage,
    pub(super) is_dry_run: bool,
    knows_staggering: bool,
    since: Instant,
    last_handshake: Instant,
    /// Nothing but its close is of interest any more.
    ignores_input: bool,
    /// The workers' counts of handshakes and unaccepted connections, until they have come.
    arrivals: Vec<Receiver<usize>>,
}

impl OldSide {
    pub(super) fn new(channel: ControlChannel, new_pid: u32) -> Self {
        Self {
            channel,
            new_pid,
            stage: Stage::Connected,
            is_dry_run: false,
            knows_staggering: false,
            since: Instant::now(),
            last_handshake: Instant::now(),
            ignores_input: false,
            arrivals: Vec::new(),
        }
    }

    pub(super) fn enter(&mut self, stage: Stage) {
        (self.stage, self.since, self.last_handshake) = (stage, Instant::now(), Instant::now());
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        if let Err(error) = self.channel.flush() {
            tracing::warn!(%error, "cannot answer the new process");
        }
        if self.stage == Stage::Connected {
            return self.read_hello();
        }
        if self.ignores_input || self.stage == Stage::Replaced {
            return (self.channel.discard_input() == Input::Closed).then_some(Event::Gone);
        }
        match self.channel.try_receive().transpose()? {
            Ok((Step::Begin(frame_channels), descriptors)) if self.stage == Stage::Offered => {
                Some(Event::Begin(frame_channels, descriptors))
            }
            Ok((Step::Commit, _)) if self.stage == Stage::Parked => Some(Event::Commit),
            Err(error) if is_closed(&error) => Some(Event::Gone),
            _ => {
                self.refuse("it did not understand the new process: try again");
                None
            }
        }
    }

    /// Closing would tell the new process that the queues are free, so it is left to close.
    pub(super) fn refuse(&mut self, reason: &str) {
        refuse(&mut self.channel, reason);
        self.ignores_input = true;
    }

    fn read_hello(&mut self) -> Option<Event> {
        match self.channel.try_receive() {
            Ok(None) if self.since.elapsed() <= HELLO_TIMEOUT => return None,
            Ok(Some((
                Hello {
                    version: VERSION,
                    is_dry_run,
                    is_daemon,
                    knows_staggering,
                },
                _,
            ))) => {
                (self.is_dry_run, self.knows_staggering) = (is_dry_run, knows_staggering);
                return Some(Event::Hello { is_daemon });
            }
            Ok(Some((Hello { version, .. }, _))) => self.refuse(&format!(
                "it hands over in version {VERSION}, and the new process in version {version}, so \
                 restart it this once"
            )),
            Ok(None) | Err(_) => {}
        }
        Some(Event::Gone)
    }

    /// Has every worker leave its queues, and tells the new process. On an error some may have left.
    pub(super) fn park(
        &mut self,
        shared: &Shared,
        workers: &[WorkerHandle],
        old_processes: &OldProcesses,
        (places, mut descriptors): (Vec<Fd>, Descriptors),
    ) -> io::Result<()> {
        if places.len() != workers.len() {
            return Err(io::Error::other(
                "it did not get a frame channel for each worker",
            ));
        }
        if !self.knows_staggering {
            stop_staggering(workers)?;
        }
        let mut answers = Vec::new();
        for (worker, place) in workers.iter().zip(places) {
            let forwarder = ToNewProcess::new(descriptors.take(place)?, old_processes.generation);
            answers.push(worker.ask(|datapath, _| datapath.give_up_queues(forwarder)));
        }
        let deadline = Instant::now() + WORKER_TIMEOUT;
        for answer in answers {
            (answer.recv_timeout(deadline.saturating_duration_since(Instant::now()))).map_err(
                |_| io::Error::other("one of its workers is blocked: try again, or restart it"),
            )?;
        }
        let parked = Parked {
            targets: old_processes.all_targets(shared),
            last_cookie_epoch: shared.cookies_sent.last_epoch(&shared.steering),
        };
        // If that fails the new process closes, which is all that we could tell it to do.
        let _ = self
            .channel
            .send(&Ok::<_, ()>(parked), Attachments::default());
        Ok(())
    }

    /// Whether the listeners can close without resetting a client. No SYN comes here any more.
    pub(super) fn has_no_handshakes(&mut self, workers: &[WorkerHandle]) -> bool {
        // A worker that has yet to be asked, or to answer, may have some.
        let mut is_busy = self.arrivals.is_empty();
        self.arrivals.retain(|answer| {
            let count = answer.try_recv();
            is_busy |= count != Ok(0);
            count.is_err()
        });
        if is_busy {
            self.last_handshake = Instant::now();
        }
        if self.arrivals.is_empty() {
            let ask = |worker: &WorkerHandle| {
                worker.ask(|datapath, api| datapath.engine.usage().half_open + api.unaccepted())
            };
            self.arrivals = workers.iter().map(ask).collect();
        }
        self.last_handshake.elapsed() >= LAST_ARRIVALS || self.since.elapsed() >= HANDSHAKE_TIMEOUT
    }
}

fn stop_staggering(workers: &[WorkerHandle]) -> io::Result<()> {
    let deadline = Instant::now() + TRANSMIT_TIMEOUT;
    for worker in workers {
        let ask = || worker.ask(|datapath, _| datapath.io.queues.stop_staggering());
        while ask().recv_timeout(TRANSMIT_TIMEOUT) != Ok(true) {
            if Instant::now() >= deadline {
                return Err(io::Error::other(
                    "it has frames that have not been sent, which an older release cannot take \
                     over: try again when the link is up",
                ));
            }
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(())
}
