//! A worker's AF_XDP queues. It receives on all of them, and sends through one at a time.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use shunt_xsk::{Flush, ReceiveCounters, Receiver, TransmitCounters, Transmitter};

use crate::Metrics;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct QueueId {
    /// The device's slot in the XDP program.
    pub(crate) slot: usize,
    pub(crate) number: u32,
}

pub(crate) struct Queue {
    pub(crate) id: QueueId,
    pub(crate) receiver: Receiver,
    /// Only one of a worker's queues on each device has one, and not while it is the sender.
    pub(crate) transmitter: Option<Transmitter>,
}

/// How one queue stands, for those who watch that it moves.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct QueueState {
    pub(crate) received: u64,
    pub(crate) driver_is_dry: bool,
    pub(crate) is_broken: bool,
    pub(crate) transmit: Option<TransmitCounters>,
}

#[derive(Default)]
pub(crate) struct Queues {
    pub(in crate::worker) all: Vec<Queue>,
    sender: Option<(QueueId, Transmitter)>,
    /// The last counters of the queues that have been closed.
    closed: Vec<(&'static str, u64)>,
}

impl Queues {
    #[inline]
    pub(in crate::worker) fn sender(&mut self) -> Option<&mut Transmitter> {
        self.sender.as_mut().map(|(_, transmitter)| transmitter)
    }

    #[inline]
    pub(in crate::worker) fn offloads_checksums(&self) -> bool {
        (self.sender.as_ref()).is_some_and(|(_, transmitter)| transmitter.offloads_checksums())
    }

    /// A device that has gone counts as down: whether that ends the stack is the supervisor's to say.
    #[inline]
    pub(in crate::worker) fn flush(
        &mut self,
        flush: impl FnOnce(&mut Transmitter) -> io::Result<Flush>,
    ) -> io::Result<Flush> {
        match self.sender().map(flush) {
            Some(Err(error)) if error.raw_os_error() == Some(libc::ENXIO) => Ok(Flush::LinkDown),
            Some(outcome) => outcome,
            None => Ok(Flush::LinkDown),
        }
    }

    /// Calls `open` unless the queue is here already.
    pub(crate) fn add(
        &mut self,
        id: QueueId,
        open: impl FnOnce() -> (Receiver, Option<Transmitter>),
    ) {
        if self.all.iter().all(|queue| queue.id != id) {
            let (receiver, transmitter) = open();
            self.all.push(Queue {
                id,
                receiver,
                transmitter,
            });
        }
    }

    /// Gives up a device's queues. Closing one takes milliseconds, so that is left to the caller.
    pub(crate) fn remove(&mut self, slot: usize) -> Vec<Queue> {
        if self.sender.as_ref().is_some_and(|(id, _)| id.slot == slot) {
            self.put_sender_back();
        }
        let mut removed: Vec<_> = self
            .all
            .extract_if(.., |queue| queue.id.slot == slot)
            .collect();
        self.closed = counters(&Totals::of(&mut removed, None), &self.closed);
        removed
    }

    pub(in crate::worker) fn remove_all(&mut self) {
        while let Some(queue) = self.all.first() {
            self.remove(queue.id.slot);
        }
    }

    pub(crate) fn send_through(&mut self, slot: usize) {
        self.put_sender_back();
        let mut candidates = self.all.iter_mut().filter(|queue| queue.id.slot == slot);
        self.sender = candidates.find_map(|queue| Some((queue.id, queue.transmitter.take()?)));
    }

    /// [`Transmitter::stop_staggering`] for all of them.
    pub(crate) fn stop_staggering(&mut self) -> bool {
        let idle = self.all.iter_mut().filter_map(|it| it.transmitter.as_mut());
        let all = idle.chain(self.sender.as_mut().map(|(_, transmitter)| transmitter));
        all.map(Transmitter::stop_staggering)
            .filter(|has| !has)
            .count()
            == 0
    }

    fn put_sender_back(&mut self) {
        if let Some((id, transmitter)) = self.sender.take()
            && let Some(queue) = self.all.iter_mut().find(|queue| queue.id == id)
        {
            queue.transmitter = Some(transmitter);
        }
    }

    pub(in crate::worker) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.all
            .iter()
            .map(|queue| queue.receiver.as_fd().as_raw_fd())
    }

    /// Also kicks each queue, so that one which only lacks a kick is never taken for broken.
    pub(crate) fn states(&mut self) -> Vec<(QueueId, QueueState)> {
        let state = |queue: &mut Queue| {
            let sender = self.sender.as_mut().filter(|(id, _)| *id == queue.id);
            let state = QueueState {
                received: queue.receiver.counters().unwrap_or_default().frames,
                driver_is_dry: queue.receiver.driver_is_dry(),
                is_broken: queue.receiver.is_broken(),
                transmit: sender.map(|(_, transmitter)| transmitter.counters()),
            };
            queue.receiver.kick();
            (queue.id, state)
        };
        self.all.iter_mut().map(state).collect()
    }

    pub(in crate::worker) fn add_metrics(&mut self, metrics: &mut Metrics) {
        let sender = self.sender.as_mut().map(|(_, transmitter)| transmitter);
        let totals = Totals::of(&mut self.all, sender);
        for (name, value) in counters(&totals, &self.closed) {
            metrics.counter("ring", name, value);
        }
        metrics.gauge(
            "ring",
            "rx_frames_held",
            totals.rx(|queue| queue.frames_held),
        );
        metrics.gauge(
            "ring",
            "tx_frames_in_flight",
            totals.tx(|queue| queue.frames_in_flight),
        );
        metrics.gauge(
            "ring",
            "tx_frames_free",
            totals.tx(|queue| queue.frames_free),
        );
    }
}

struct Totals(Vec<ReceiveCounters>, Vec<TransmitCounters>);

impl Totals {
    fn of(queues: &mut [Queue], sender: Option<&mut Transmitter>) -> Self {
        let received = queues
            .iter()
            .flat_map(|queue| queue.receiver.counters())
            .collect();
        let transmitters = queues
            .iter_mut()
            .filter_map(|queue| queue.transmitter.as_mut());
        let sent = transmitters
            .map(Transmitter::counters)
            .chain(sender.map(Transmitter::counters));
        Self(received, sent.collect())
    }

    fn rx(&self, field: fn(&ReceiveCounters) -> u64) -> u64 {
        self.0.iter().map(field).sum()
    }

    fn tx(&self, field: fn(&TransmitCounters) -> u64) -> u64 {
        self.1.iter().map(field).sum()
    }
}

/// Added to the `earlier` result of this, if there is one.
fn counters(totals: &Totals, earlier: &[(&'static str, u64)]) -> Vec<(&'static str, u64)> {
    let mut counters = vec![
        ("rx_frames", totals.rx(|queue| queue.frames)),
        ("rx_bytes", totals.rx(|queue| queue.bytes)),
        ("rx_batches", totals.rx(|queue| queue.batches)),
        ("rx_dropped", totals.rx(|queue| queue.dropped)),
        ("rx_ring_full", totals.rx(|queue| queue.ring_full)),
        (
            "rx_fill_ring_empty",
            totals.rx(|queue| queue.fill_ring_empty),
        ),
        ("tx_frames", totals.tx(|queue| queue.frames)),
        ("tx_bytes", totals.tx(|queue| queue.bytes)),
        ("tx_kicks", totals.tx(|queue| queue.kicks)),
        ("tx_dropped", totals.tx(|queue| queue.dropped)),
        ("tx_retried", totals.tx(|queue| queue.retried)),
        (
            "tx_checksums_offloaded",
            totals.tx(|queue| queue.checksums_offloaded),
        ),
        ("tx_starved", totals.tx(|queue| queue.starved)),
    ];
    for ((_, value), (_, before)) in counters.iter_mut().zip(earlier) {
        *value += before;
    }
    counters
}
