//! The HTTP responder as a handler, on nothing but the library's public API.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use shunt::{Builder, Bytes, Connection, Handler, Metrics, Stack, Worker};
use shunt_http::{Job, Limits, Outcome, Responder, Session, Transport};

use crate::files::{DiskThreads, Folder, JobQueue};

/// While stopping, a client that is between two requests has this long to send the next, whose reply
/// tells it to go. Closing at once would fail a request that is already on its way.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// Starts a stack that serves the built-in routes, and a folder through a cache of the given size.
pub fn start(
    builder: Builder,
    limits: Limits,
    files: Option<(Folder, usize)>,
) -> io::Result<Arc<Stack>> {
    let (folder, cache_bytes) = files.unzip();
    let (disk, jobs) = DiskThreads::new();
    let stack = Arc::new(builder.start(move |worker| {
        let jobs = JobQueue::new(worker.index(), jobs.clone());
        HttpService::new(limits, cache_bytes, jobs, worker.now())
    })?);
    if let Some(folder) = folder {
        let stack = Arc::downgrade(&stack);
        disk.start(folder, move |(worker, job), outcome| {
            if let Some(stack) = stack.upgrade() {
                deliver(&stack, worker, job, outcome);
            }
        })?;
    }
    Ok(stack)
}

fn deliver(stack: &Stack, worker: usize, job: Job, outcome: Outcome) {
    // A worker that is slow to answer still gets the outcome, and one that has stopped needs none.
    let _ = stack.call(worker, move |service: &mut HttpService, worker| {
        service.responder.job_done(&job, outcome, worker.now());
        for waiter in service.jobs.finish(&job) {
            if let Some((mut connection, _)) = worker.connection(waiter) {
                connection.want_writable();
            }
        }
    });
}

struct HttpService {
    responder: Responder,
    jobs: JobQueue,
    /// When the Date field next changes.
    next_second: Instant,
}

impl HttpService {
    fn new(limits: Limits, cache_bytes: Option<usize>, jobs: JobQueue, now: Instant) -> Self {
        let mut responder = Responder::new(limits);
        if let Some(cache_bytes) = cache_bytes {
            responder = responder.with_files(cache_bytes);
        }
        let mut service = Self {
            responder,
            jobs,
            next_second: now,
        };
        service.update_date(now);
        service
    }

    fn update_date(&mut self, now: Instant) {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.responder.set_clock(unix.as_secs());
        self.next_second = now + Duration::from_secs(unix.as_secs() + 1).saturating_sub(unix);
    }
}

impl Handler for HttpService {
    type State = Session;

    fn connected(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder
            .connected(session, &mut Client(connection, &mut self.jobs));
    }

    #[inline]
    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        session: &mut Session,
        bytes: &[u8],
    ) -> usize {
        self.responder
            .data(session, &mut Client(connection, &mut self.jobs), bytes)
    }

    fn end_of_stream(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder
            .end_of_stream(session, &mut Client(connection, &mut self.jobs));
    }

    fn writable(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder
            .writable(session, &mut Client(connection, &mut self.jobs));
    }

    fn timer(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder
            .timer(session, &mut Client(connection, &mut self.jobs));
    }

    fn stopping(&mut self, connection: &mut Connection<'_>, session: &mut Session) {
        self.responder.start_winding_down(IDLE_TIMEOUT);
        self.responder
            .drain(session, &mut Client(connection, &mut self.jobs));
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next_second)
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.update_date(worker.now());
    }

    fn metrics(&self, metrics: &mut Metrics) {
        for (name, value) in self.responder.counters().iter() {
            metrics.counter("http", name, value);
        }
        let cached = self.responder.file_cache_bytes();
        metrics.gauge("http", "file_cache_bytes", cached as u64);
    }
}

struct Client<'a, 'worker>(&'a mut Connection<'worker>, &'a mut JobQueue);

impl Transport for Client<'_, '_> {
    #[inline(always)]
    fn room(&self) -> usize {
        self.0.send_room()
    }

    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        self.0.send(bytes);
    }

    #[inline]
    fn write_shared(&mut self, bytes: &Bytes) {
        self.0.send_shared(bytes);
    }

    fn want_writable(&mut self) {
        self.0.want_writable();
    }

    fn queued(&self) -> usize {
        self.0.status().unacknowledged_bytes
    }

    #[inline]
    fn set_timeout(&mut self, after: Duration) {
        self.0.set_timer(Some(after));
    }

    fn shutdown(&mut self) {
        self.0.shutdown();
    }

    fn close(&mut self) {
        self.0.close();
    }

    fn close_now(&mut self) {
        self.0.close_now();
    }

    fn abort(&mut self) {
        self.0.abort();
    }

    #[inline]
    fn now(&self) -> Instant {
        self.0.now()
    }

    fn start_job(&mut self, job: Job) {
        self.1.submit(job, None);
    }

    fn wait_for_job(&mut self, job: Job) -> bool {
        self.1.submit(job, Some(self.0.id()))
    }
}

#[cfg(test)]
mod tests;
