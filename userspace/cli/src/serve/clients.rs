//! A bounded number of threads for the clients of a kernel socket.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

/// Keeps a lasting error, such as a lack of descriptors, from taking a whole CPU.
const ERROR_PAUSE: Duration = Duration::from_millis(100);
const FINISH_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Clients {
    name: &'static str,
    most: usize,
    /// Each client's thread holds a weak reference.
    seats: Arc<()>,
}

impl Clients {
    pub fn new(name: &'static str, most: usize) -> Self {
        Self {
            name,
            most,
            seats: Arc::default(),
        }
    }

    fn count(&self) -> usize {
        Arc::weak_count(&self.seats)
    }

    pub fn is_full(&self) -> bool {
        self.count() >= self.most
    }

    /// Calls `accept` over and over, on a thread of its own, until the process ends.
    pub fn accept_in_background(
        self,
        accept: impl Fn(&Self) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let clients = self.clone();
        self.spawn(move || {
            loop {
                if let Err(error) = accept(&clients) {
                    tracing::debug!(%error, "cannot accept a client");
                    thread::sleep(ERROR_PAUSE);
                }
            }
        })?;
        Ok(self)
    }

    pub fn serve(
        &self,
        client: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let seat = Arc::downgrade(&self.seats);
        self.spawn(move || {
            if let Err(error) = client() {
                tracing::debug!(%error, "a client was not served to the end");
            }
            drop(seat);
        })
    }

    /// Gives the clients a moment to receive what is on its way to them.
    pub fn let_finish(&self) {
        shunt_testbed::wait_until(FINISH_PATIENCE, || (self.count() == 0).then_some(()));
    }

    fn spawn(&self, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        thread::Builder::new()
            .name(self.name.to_owned())
            .spawn(work)
            .map(drop)
    }
}
