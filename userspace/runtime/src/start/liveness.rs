//! The supervisor's questions to the workers. It never waits for an answer, and a worker that gives
//! none has left its queues unserved.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use shunt_tcp::Counter;

use crate::worker::WorkerHandle;

#[derive(Default)]
struct Heartbeat {
    awaited: AtomicBool,
    handshakes: AtomicU64,
}

struct Watched {
    handle: WorkerHandle,
    answer: Arc<Heartbeat>,
    missed_checks: u64,
}

pub(crate) struct Liveness {
    workers: Vec<Watched>,
    /// Checks are counted instead of time, since none is made while the whole process is stopped.
    most_missed_checks: u64,
}

impl Liveness {
    pub(crate) fn new(workers: &[WorkerHandle], timeout: Duration) -> Self {
        let watch = |handle: &WorkerHandle| Watched {
            handle: handle.clone(),
            answer: Arc::default(),
            missed_checks: 0,
        };
        Self {
            workers: workers.iter().map(watch).collect(),
            most_missed_checks: (timeout.as_secs_f64().ceil() as u64).max(1),
        }
    }

    /// Asks each worker that has answered the last question.
    pub(super) fn ask(&mut self) {
        for worker in &mut self.workers {
            if worker.answer.awaited.swap(true, Ordering::AcqRel) {
                continue;
            }
            worker.missed_checks = 0;
            let answer = Arc::clone(&worker.answer);
            worker.handle.submit(move |datapath, _| {
                let handshakes = datapath.engine.counters().get(Counter::PassiveOpens);
                answer.handshakes.store(handshakes, Ordering::Relaxed);
                answer.awaited.store(false, Ordering::Release);
            });
        }
    }

    /// The connections accepted since the start, as of each worker's last answer.
    pub(super) fn handshakes(&self) -> u64 {
        let answers = self.workers.iter().map(|worker| &worker.answer.handshakes);
        answers.map(|count| count.load(Ordering::Relaxed)).sum()
    }

    /// Call once a second.
    ///
    /// # Errors
    /// A worker is stuck.
    pub(crate) fn check(&mut self) -> io::Result<()> {
        self.ask();
        for (index, worker) in self.workers.iter_mut().enumerate() {
            if worker.missed_checks == self.most_missed_checks {
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!(
                        "worker {index} has served no packet for {} seconds: its code must not \
                         block, or `blocked_worker_timeout` must allow it more time",
                        self.most_missed_checks
                    ),
                ));
            }
            worker.missed_checks += 1;
        }
        Ok(())
    }
}
