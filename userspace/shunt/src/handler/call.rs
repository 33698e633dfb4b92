//! Reaching a handler from another thread.

use std::any::{Any, type_name};
use std::io;

use super::dispatch::Dispatcher;
use crate::{Handler, Stack, Worker};

impl Stack {
    /// Runs `request` on a worker, with its handler, and returns the result.
    ///
    /// The worker serves no packets while `request` runs, so keep it short. The worker never waits
    /// for the caller.
    ///
    /// ```no_run
    /// # struct Counter { requests: u64 }
    /// # impl shunt::Handler for Counter {
    /// #     type State = ();
    /// #     fn data(&mut self, _: &mut shunt::Connection, _: &mut (), b: &[u8]) -> usize { b.len() }
    /// # }
    /// # let stack = shunt::Builder::new("eth0").start(|_| Counter { requests: 0 })?;
    /// let requests = stack.call(0, |handler: &mut Counter, _worker| handler.requests)?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// There is no such worker, its handler is not an `H`, it has stopped, or it has not answered
    /// for five seconds. In the last case the request may still run later.
    pub fn call<H: Handler, R: Send + 'static>(
        &self,
        worker: usize,
        request: impl FnOnce(&mut H, &mut Worker<'_, H>) -> R + Send + 'static,
    ) -> io::Result<R> {
        let outcome = self.0.run_on(worker, |datapath, application| {
            let dispatcher = (application as &mut dyn Any).downcast_mut::<Dispatcher<H>>()?;
            Some(dispatcher.with_worker(Some(datapath), request))
        })?;
        outcome.ok_or_else(|| {
            let message = format!("the handler is not a {}", type_name::<H>());
            io::Error::new(io::ErrorKind::InvalidInput, message)
        })
    }
}
