//! The running stack's side of a replacement, from the request to the start of its drain.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::channel::{Channel, is_closed};
use super::entrance::refuse;
use super::predecessors::Predecessors;
use crate::shared::Shared;
use crate::start::estate::{Descriptors, Fd, Hello, Parked, Step, VERSION};
use crate::worker::{Passage, WorkerHandle};

const WORKER_PATIENCE: Duration = Duration::from_secs(5);
/// For a process that has connected to say what it wants.
const HELLO_PATIENCE: Duration = Duration::from_secs(5);
/// Handshakes get two more SYN-ACKs in this time.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(4);
/// Lets the application accept the last connections, and their first requests arrive.
const LAST_ARRIVALS: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Connected,
    /// The heir has the estate, so nothing of it may change.
    Offered,
    /// The heir has the queues.
    Parked,
    Replaced,
}

pub(super) enum Request {
    Estate,
    Queues(Vec<Fd>, Descriptors),
    Commit,
    Gone,
}

pub(super) struct Giving {
    pub(super) channel: Channel,
    pub(super) heir: u32,
    pub(super) stage: Stage,
    since: Instant,
    last_handshake: Instant,
}

impl Giving {
    pub(super) fn new(channel: Channel, heir: u32) -> Self {
        Self {
            channel,
            heir,
            stage: Stage::Connected,
            since: Instant::now(),
            last_handshake: Instant::now(),
        }
    }

    pub(super) fn enter(&mut self, stage: Stage) {
        (self.stage, self.since, self.last_handshake) = (stage, Instant::now(), Instant::now());
    }

    pub(super) fn next_request(&self) -> Option<Request> {
        if self.stage == Stage::Connected {
            return self.read_hello();
        }
        match self.channel.has_news().then(|| self.channel.receive())? {
            Ok((Step::Begin(passages), descriptors)) if self.stage == Stage::Offered => {
                Some(Request::Queues(passages, descriptors))
            }
            Ok((Step::Commit, _)) if self.stage == Stage::Parked => Some(Request::Commit),
            Err(error) if is_closed(&error) => Some(Request::Gone),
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

    fn read_hello(&self) -> Option<Request> {
        if !self.channel.has_news() {
            return (self.since.elapsed() > HELLO_PATIENCE).then_some(Request::Gone);
        }
        match self.channel.receive() {
            Ok((Hello { version: VERSION }, _)) => return Some(Request::Estate),
            Ok((Hello { version }, _)) => refuse(
                &self.channel,
                &format!(
                    "it hands over in version {VERSION}, and the new process in version \
                     {version}, so restart it this once"
                ),
            ),
            Err(_) => {}
        }
        Some(Request::Gone)
    }

    /// Has every worker leave its queues, and tells the heir. On an error some may have left.
    pub(super) fn park(
        &self,
        shared: &Shared,
        workers: &[WorkerHandle],
        predecessors: &Predecessors,
        (places, mut descriptors): (Vec<Fd>, Descriptors),
    ) -> io::Result<()> {
        if places.len() != workers.len() {
            return Err(io::Error::other("it did not get a passage for each worker"));
        }
        let mut answers = Vec::new();
        for (worker, place) in workers.iter().zip(places) {
            let passage = Passage::new(Arc::new(descriptors.take(place)?), 0, true, true);
            answers.push(worker.ask(|datapath, _| datapath.give_up_queues(passage)));
        }
        let deadline = Instant::now() + WORKER_PATIENCE;
        for answer in answers {
            (answer.recv_timeout(deadline.saturating_duration_since(Instant::now()))).map_err(
                |_| io::Error::other("one of its workers is blocked: try again, or restart it"),
            )?;
        }
        let parked = Parked {
            targets: predecessors.all_targets(shared),
            last_cookie_epoch: shared.cookies_sent.last_epoch(&shared.steering),
        };
        // If that fails the heir closes, which is all that we could tell it to do.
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
        self.last_handshake.elapsed() >= LAST_ARRIVALS || self.since.elapsed() >= HANDSHAKE_PATIENCE
    }
}
