//! The disk side of `shunt serve --root`. Workers queue jobs, and other threads run them.

mod folder;
mod queue;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use std::{io, thread};

use shunt_http::{Job, Outcome};

pub use self::folder::Folder;
pub use self::queue::JobQueue;

/// This many reads can wait for the disk at once.
const THREADS: usize = 8;
const CLEAN_UP_INTERVAL: Duration = Duration::from_secs(10);

/// A job, and the index of the worker that asked for it.
pub type Submission = (usize, Job);

/// The threads that read the folder, before they have started.
pub struct DiskThreads {
    jobs: Mutex<Receiver<Submission>>,
}

impl DiskThreads {
    /// Each worker's [`JobQueue`] takes a clone of the sender.
    pub fn new() -> (Self, Sender<Submission>) {
        let (sender, jobs) = mpsc::channel();
        let jobs = Mutex::new(jobs);
        (Self { jobs }, sender)
    }

    /// Call this once the stack has started, so that the threads have no more privileges than it.
    /// `deliver` must wait for the worker, which bounds the memory of undelivered blocks.
    pub fn start(
        self,
        folder: Folder,
        deliver: impl Fn(Submission, Outcome) + Send + Sync + 'static,
    ) -> io::Result<()> {
        let shared = Arc::new((self, folder, deliver));
        for _ in 0..THREADS {
            let shared = Arc::clone(&shared);
            // Nobody joins them, so a disk that hangs cannot keep the server from stopping.
            let thread = thread::Builder::new().name("shunt-disk".to_owned());
            thread.spawn(move || shared.0.run(&shared.1, &shared.2))?;
        }
        Ok(())
    }

    fn run(&self, folder: &Folder, deliver: &impl Fn(Submission, Outcome)) {
        loop {
            let jobs = self.jobs.lock().unwrap_or_else(PoisonError::into_inner);
            let next = jobs.recv_timeout(CLEAN_UP_INTERVAL);
            drop(jobs);
            match next {
                Ok(submission) => {
                    let outcome = folder.run(&submission.1);
                    deliver(submission, outcome);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            folder.close_idle_files();
        }
    }
}
