//! Showing frames to those who watch a worker.

use std::sync::Arc;

/// Which way a frame was going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the interface to a worker.
    Received,
    /// From a worker to the interface.
    Sent,
}

pub(crate) type Observer = Arc<dyn Fn(Direction, &[u8]) + Send + Sync>;

#[cold]
pub(crate) fn show(observers: &[Observer], direction: Direction, frame: &[u8]) {
    for observer in observers {
        observer(direction, frame);
    }
}
