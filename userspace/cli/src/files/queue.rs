//! One worker's unfinished disk jobs, and the connections that wait for them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::mpsc::Sender;

use shunt::ConnectionId;
use shunt_http::Job;

use super::Submission;

/// The memory that the queue may use. It fills only if the disk cannot keep up.
const MAX_BYTES: usize = 16 << 20;
const WAITER_BYTES: usize = 2 * size_of::<ConnectionId>();

pub struct JobQueue {
    worker: usize,
    disk: Sender<Submission>,
    pending: HashMap<Job, Vec<ConnectionId>>,
    bytes: usize,
}

impl JobQueue {
    pub fn new(worker: usize, disk: Sender<Submission>) -> Self {
        Self {
            worker,
            disk,
            pending: HashMap::new(),
            bytes: 0,
        }
    }

    /// Starts `job` unless it is already pending. Returns false if the queue is full.
    pub fn submit(&mut self, job: Job, waiter: Option<ConnectionId>) -> bool {
        // New requests are refused first, so that downloads in progress can finish.
        let limit = match job {
            Job::LookUp { .. } => MAX_BYTES / 2,
            Job::Read { .. } => MAX_BYTES,
        };
        if self.bytes >= limit {
            return false;
        }
        let waiters = match self.pending.entry(job) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                if self.disk.send((self.worker, entry.key().clone())).is_err() {
                    return false;
                }
                self.bytes += cost(entry.key());
                entry.insert(Vec::new())
            }
        };
        waiters.extend(waiter);
        self.bytes += waiter.map_or(0, |_| WAITER_BYTES);
        true
    }

    /// Returns the connections that waited for `job`. Some may have closed since.
    pub fn finish(&mut self, job: &Job) -> Vec<ConnectionId> {
        let waiters = self.pending.remove(job);
        let freed = |waiters: &Vec<_>| cost(job) + waiters.len() * WAITER_BYTES;
        self.bytes -= waiters.as_ref().map_or(0, freed);
        waiters.unwrap_or_default()
    }
}

fn cost(job: &Job) -> usize {
    4 * size_of::<Job>() + job.path().len()
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_job_runs_once_and_a_stuck_disk_fills_the_queue() {
        let (disk, submitted) = mpsc::channel();
        let mut queue = JobQueue::new(0, disk);
        let job = |number: usize| Job::LookUp {
            path: format!("{number:04000}").as_bytes().into(),
            known: None,
        };
        assert!(queue.submit(job(0), None) && queue.submit(job(0), None));
        assert_eq!(submitted.try_iter().count(), 1);

        let refused = (1..10_000).find(|number| !queue.submit(job(*number), None));
        assert!(refused.is_some_and(|number| number * 4000 < MAX_BYTES / 2));
        queue.finish(&job(0));
        assert!(queue.submit(job(10_000), None));
    }
}
