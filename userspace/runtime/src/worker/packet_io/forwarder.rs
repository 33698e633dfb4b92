//! What a worker needs while another process serves the interface too. `hot_restart` implements it.

use std::any::Any;
use std::os::fd::RawFd;

use shunt_tcp::Classification;
use shunt_xsk::Flush;

use crate::shared::handoff::Origin;

/// Exchanges one worker's frames with other processes.
pub(crate) trait Forwarder: Any + Send {
    /// Says `false` if the frame is for this worker's engine. Otherwise it has been dealt with.
    fn divert(&mut self, frame: &[u8], origin: Origin, worker: &mut dyn LocalWorker) -> bool;

    /// Reads what the other processes have sent, and says whether there was anything.
    fn read(&mut self, worker: &mut dyn LocalWorker) -> bool;

    /// Takes what flushing the ring gave, and says how soon the worker must flush again.
    fn flush(&mut self, ring: Flush) -> Flush;

    /// Those that are readable while frames wait.
    fn descriptors(&self) -> Vec<RawFd>;

    /// No other process is left.
    fn is_finished(&self) -> bool {
        false
    }

    /// Another process has the queues, so the engine sends through [`room`](Self::room).
    fn is_parked(&self) -> bool {
        false
    }

    fn room(&mut self) -> Option<&mut [u8]> {
        None
    }

    fn commit(&mut self, _len: usize) {}

    /// The worker is about to exit.
    fn close(&mut self, _worker: &mut dyn LocalWorker) {}
}

/// The worker, as its forwarder sees it.
pub(crate) trait LocalWorker {
    fn classify(&self, frame: &[u8]) -> Classification;

    /// Gives a frame to the engine, which resets a flow that it does not have.
    fn deliver(&mut self, frame: &[u8]);

    /// Gives a frame to another worker of this process.
    fn hand_off(&mut self, worker: u8, frame: &[u8], origin: Origin);

    /// Puts another process's frame on the wire. Says `false` if it must wait for room.
    fn send(&mut self, frame: &[u8]) -> bool;

    /// Has the XDP program redirect a source port of an old process.
    fn steer(&mut self, generation: u64, port: u16);

    fn counters(&mut self) -> &mut ForwardCounters;
}

#[derive(Default)]
pub(crate) struct ForwardCounters {
    pub(crate) passed: u64,
    pub(crate) dropped: u64,
}
