//! What the responder needs of a connection.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::files::Job;

/// The room that the responder waits for before it writes. Every reply that is not streamed fits.
pub const MIN_ROOM: usize = 1024;

/// One connection, as the responder sees it.
pub trait Transport {
    /// How many bytes may be written now.
    fn room(&self) -> usize;
    /// Queues all of `bytes`, which are never more than [`room`](Self::room).
    fn write(&mut self, bytes: &[u8]);
    /// As [`write`](Self::write), for bytes that need not be copied.
    fn write_shared(&mut self, bytes: &Bytes);
    /// Asks for one call of [`writable`](crate::Responder::writable) when there is [`MIN_ROOM`].
    fn want_writable(&mut self);
    /// How many written bytes the peer has not acknowledged.
    fn queued(&self) -> usize;
    /// Asks for one call of [`timer`](crate::Responder::timer), in place of any asked for before.
    fn set_timeout(&mut self, after: Duration);
    /// Ends the output after what is queued. Input is still reported.
    fn shutdown(&mut self);
    /// Gives the connection up in good order.
    fn close(&mut self);
    /// Gives up a connection that was shut down, without waiting any longer for the client's FIN.
    fn close_now(&mut self);
    /// Resets the connection and gives it up.
    fn abort(&mut self);
    /// The time, to within a millisecond or so.
    fn now(&self) -> Instant;
    /// Has `job` run, and its outcome given to [`job_done`](crate::Responder::job_done).
    /// The job may be dropped if there are too many.
    fn start_job(&mut self, job: Job);
    /// As [`start_job`](Self::start_job), and then calls [`writable`](crate::Responder::writable).
    /// Returns false if the job is dropped.
    fn wait_for_job(&mut self, job: Job) -> bool;
}
