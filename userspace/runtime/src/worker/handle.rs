//! How other threads have a worker run something between two of its turns.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use crossbeam_queue::SegQueue;

use super::{Api, Datapath};
use crate::shared::Shared;

type Request = Box<dyn FnOnce(&mut Datapath, &mut dyn Api) + Send>;

#[derive(Clone)]
pub struct WorkerHandle {
    shared: Arc<Shared>,
    pub index: usize,
    pub(super) requests: Arc<SegQueue<Request>>,
}

impl WorkerHandle {
    /// One for each worker that the stack is to have.
    pub(crate) fn for_all(shared: &Arc<Shared>) -> Arc<[Self]> {
        let handle = |index| Self {
            shared: Arc::clone(shared),
            index,
            requests: Arc::default(),
        };
        (0..shared.mailboxes.len()).map(handle).collect()
    }

    pub fn submit(&self, request: impl FnOnce(&mut Datapath, &mut dyn Api) + Send + 'static) {
        self.requests.push(Box::new(request));
        self.shared.mailboxes[self.index].doorbell.ring();
    }

    pub(crate) fn discard_requests(&self) {
        while self.requests.pop().is_some() {}
    }

    /// As [`submit`](Self::submit), with a result that the worker never waits to deliver.
    pub(crate) fn ask<R: Send + 'static>(
        &self,
        request: impl FnOnce(&mut Datapath, &mut dyn Api) -> R + Send + 'static,
    ) -> Receiver<R> {
        let (reply, answer) = mpsc::sync_channel(1);
        // The caller may have given up.
        self.submit(move |datapath, api| drop(reply.try_send(request(datapath, api))));
        answer
    }
}
