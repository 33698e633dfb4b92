//! The running stack's side of a replacement, from the request to the start of its drain.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::control_channel::{ControlChannel, is_closed};
use super::control_socket::refuse;
use super::old_processes::OldProcesses;
use super::protocol::{Descriptors, Fd, Hello, Parked, Step, VERSION};
use crate::shared::Shared;
use crate::worker::{FrameChannel, WorkerHandle};

const WORKER_TIMEOUT: Duration = Duration::from_secs(5);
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
    Hello,
    Queues(Vec<Fd>, Descriptors),
    Commit,
    Gone,
}

pub(super) struct OldSide {
    pub(super) channel: ControlChannel,
    pub(super) new_pid: u32,
    pub(super) stage: Stage,
    since: Instant,
    last_handshake: Instant,
}

impl OldSide {
    pub(super) fn new(channel: ControlChannel, new_pid: u32) -> Self {
        Self {
            channel,
            new_pid,
            stage: Stage::Connected,
            since: Instant::now(),
            last_handshake: Instant::now(),
        }
    }

    pub(super) fn enter(&mut self, stage: Stage) {
        (self.stage, self.since, self.last_handshake) = (stage, Instant::now(), Instant::now());
    }

    pub(super) fn next_request(&self) -> Option<Event> {
        if self.stage == Stage::Connected {
            return self.read_hello();
        }
        match self.channel.has_news().then(|| self.channel.receive())? {
            Ok((Step::Begin(frame_channels), descriptors)) if self.stage == Stage::Offered => {
                Some(Event::Queues(frame_channels, descriptors))
            }
            Ok((Step::Commit, _)) if self.stage == Stage::Parked => Some(Event::Commit),
            Err(error) if is_closed(&error) => Some(Event::Gone),
            // Closing would tell it that the queues are free, so it is left to close.
            _ => {
                refuse(
                    &self.channel,
                    "it did not understand the new process: try again",
                );
                None
            }
        }
    }

    fn read_hello(&self) -> Option<Event> {
        if !self.channel.has_news() {
            return (self.since.elapsed() > HELLO_TIMEOUT).then_some(Event::Gone);
        }
        match self.channel.receive() {
            Ok((Hello { version: VERSION }, _)) => return Some(Event::Hello),
            Ok((Hello { version }, _)) => refuse(
                &self.channel,
                &format!(
                    "it hands over in version {VERSION}, and the new process in version \
                     {version}, so restart it this once"
                ),
            ),
            Err(_) => {}
        }
        Some(Event::Gone)
    }

    /// Has every worker leave its queues, and tells the new process. On an error some may have left.
    pub(super) fn park(
        &self,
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
        let mut answers = Vec::new();
        for (worker, place) in workers.iter().zip(places) {
            let frame_channel =
                FrameChannel::new(Arc::new(descriptors.take(place)?), 0, true, true);
            answers.push(worker.ask(|datapath, _| datapath.give_up_queues(frame_channel)));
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
            .send(&Ok::<_, ()>(parked), &Descriptors::default());
        Ok(())
    }

    /// Whether the listeners can close without ending a handshake. No SYN comes here any more.
    pub(super) fn has_no_handshakes(&mut self, workers: &[WorkerHandle]) -> bool {
        let ask =
            |worker: &WorkerHandle| worker.ask(|datapath, _| datapath.engine.usage().half_open);
        let answers: Vec<_> = workers.iter().map(ask).collect();
        if (answers.iter()).any(|answer| answer.recv_timeout(LAST_ARRIVALS) != Ok(0)) {
            self.last_handshake = Instant::now();
        }
        self.last_handshake.elapsed() >= LAST_ARRIVALS || self.since.elapsed() >= HANDSHAKE_TIMEOUT
    }
}
