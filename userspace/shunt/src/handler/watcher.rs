//! The thread that waits on a relay's sockets and timers, so that its worker need not look at them.

use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use shunt_runtime::worker::{Api, Datapath};

use crate::relay::{Poller, Relay};
use crate::unpinned;

/// The thread ends when this is dropped.
pub(super) struct Watcher {
    /// The only lasting hold on the channel that the thread waits on.
    answers: Option<Arc<mpsc::Sender<Option<Duration>>>>,
    poller: Arc<Poller>,
}

impl Watcher {
    /// Has the worker call `run` whenever the relay has something to do. That says how long it has
    /// nothing.
    pub(super) fn start(
        relay: &Relay,
        datapath: &Datapath,
        run: fn(&mut Datapath, &mut dyn Api) -> Option<Duration>,
    ) -> io::Result<Self> {
        let (answers, answered) = mpsc::channel();
        let (answers, worker) = (Arc::new(answers), datapath.handle.clone());
        let (for_worker, poller) = (Arc::downgrade(&answers), Arc::clone(relay.poller()));
        let thread = thread::Builder::new().name(format!("shunt-relay-{}", worker.index));
        let ask = move || {
            let answers = for_worker.clone();
            worker.submit(move |datapath, api| {
                let wait = run(datapath, api);
                if let Some(answers) = answers.upgrade() {
                    let _ = answers.send(wait);
                }
            });
            answered.recv().ok()?
        };
        unpinned(|| thread.spawn(move || poller.repeat(ask)))?;
        Ok(Self {
            answers: Some(answers),
            poller: Arc::clone(relay.poller()),
        })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.answers = None;
        self.poller.doorbell.ring();
    }
}
