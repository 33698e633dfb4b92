//! The workers, as those who hand queues to them see them.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use shunt_host::{DevicePlan, LargeSegments};
use shunt_xsk::{CopyMode, OpenError, Socket};

use crate::shared::Shared;
use crate::worker::{QueueId, TransmitPath, WorkerHandle};

const WORKER_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct QueueAssignment {
    pub(crate) shared: Arc<Shared>,
    pub(crate) workers: Arc<[WorkerHandle]>,
    /// The slot of the device through which each worker has been told to send.
    senders: Vec<Cell<Option<usize>>>,
    /// What each has been told about that device.
    described: Vec<Cell<Option<TransmitPath>>>,
}

impl QueueAssignment {
    pub(super) fn new(shared: &Arc<Shared>, workers: &Arc<[WorkerHandle]>) -> Self {
        Self {
            shared: Arc::clone(shared),
            workers: Arc::clone(workers),
            senders: vec![Cell::new(None); workers.len()],
            described: vec![Cell::new(None); workers.len()],
        }
    }

    pub(super) fn demands_zero_copy(&self) -> bool {
        self.shared.plan.requested.copy_mode == Some(CopyMode::ZeroCopy)
    }

    /// # Errors
    /// Zero-copy was demanded, so the stack must end instead.
    pub(super) fn report_fallback(&self, cause: &str) -> io::Result<()> {
        if self.demands_zero_copy() {
            return Err(io::Error::other(format!(
                "{cause}; zero-copy was demanded, so Shunt has detached: use copy mode, or leave the mode to Shunt"
            )));
        }
        tracing::warn!("{cause}; falling back to copy mode");
        self.shared
            .zero_copy_fallbacks
            .fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    /// Binds each socket on its worker's CPU, so that its frames are on that NUMA node.
    pub(super) fn bind(
        &self,
        plan: &DevicePlan,
        numbers: Range<u32>,
    ) -> Result<Vec<Arc<Socket>>, (u32, OpenError)> {
        let cpus = &self.shared.plan.cpus;
        let bind = |number: u32| {
            shunt_host::pin_to(cpus[number as usize % cpus.len()])?;
            shunt_xsk::bind(plan.link.index, number, &plan.frames_of(number, cpus.len()))
        };
        let bind_all = || {
            numbers
                .map(|number| bind(number).map_err(|error| (number, error)))
                .collect()
        };
        thread::scope(|scope| scope.spawn(bind_all).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Has the program redirect to a device's sockets, of which the first is queue `first`'s.
    pub(crate) fn redirect(
        &self,
        slot: usize,
        first: u32,
        sockets: &[Arc<Socket>],
    ) -> io::Result<()> {
        for (number, socket) in (first..).zip(sockets) {
            (self.shared.steering).set_device_socket(slot, number, socket.as_fd().as_raw_fd())?;
        }
        Ok(())
    }

    /// Has the workers serve sockets that no other process serves.
    pub(crate) fn hand_out(&self, slot: usize, first: u32, sockets: &[Arc<Socket>]) {
        for (number, socket) in (first..).zip(sockets.iter().cloned()) {
            let sends = (number as usize) < self.workers.len();
            self.workers[number as usize % self.workers.len()].submit(move |datapath, _| {
                let id = QueueId { slot, number };
                datapath.io.queues.add(id, || {
                    // SAFETY: within this process a socket is always this worker's, which does not
                    // have it. Another process has either left it or never had it.
                    let (receiver, transmitter) = unsafe { socket.take_rings() };
                    (receiver, sends.then_some(transmitter))
                });
            });
        }
    }

    /// For workers that have left their queues by themselves.
    pub(crate) fn forget_senders(&self) {
        self.senders.iter().for_each(|sender| sender.set(None));
        self.described.iter().for_each(|device| device.set(None));
    }

    /// Closes a device's queues. A worker that is late closes its own.
    pub(super) fn take_back(&self, slot: usize) {
        for sender in self
            .senders
            .iter()
            .filter(|sender| sender.get() == Some(slot))
        {
            sender.set(None);
        }
        let ask =
            |worker: &WorkerHandle| worker.ask(move |datapath, _| datapath.io.queues.remove(slot));
        for answer in self.workers.iter().map(ask).collect::<Vec<_>>() {
            drop(answer.recv_timeout(WORKER_TIMEOUT));
        }
    }

    pub(super) fn describe_sender(&self, worker: usize, plan: &DevicePlan) {
        let (is_copied, large) = (
            plan.frames.mode == CopyMode::Copy,
            plan.large_segments[worker],
        );
        let offloads = (self.shared.settings.segmentation_offload).unwrap_or(is_copied)
            && large != LargeSegments::Unusable;
        let path = TransmitPath {
            offload_device: offloads.then_some(plan.link.index),
            is_one_queue: is_copied && large == LargeSegments::OwnQueue,
            is_shared_with_kernel: plan.shares_transmit_queues(),
        };
        if self.described[worker].replace(Some(path)) != Some(path) {
            self.workers[worker].submit(move |datapath, _| datapath.io.set_path(path));
        }
    }

    pub(super) fn send_through(&self, worker: usize, slot: usize) {
        if self.senders[worker].replace(Some(slot)) != Some(slot) {
            self.workers[worker].submit(move |datapath, _| datapath.io.queues.send_through(slot));
        }
    }
}
