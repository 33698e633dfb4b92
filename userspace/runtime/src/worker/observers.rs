//! Showing frames to those who watch a worker.

use std::sync::Arc;

use crate::Direction;

pub(crate) type Observer = Arc<dyn Fn(Direction, &[u8]) + Send + Sync>;

#[cold]
pub(crate) fn show(observers: &[Observer], direction: Direction, frame: &[u8]) {
    for observer in observers {
        observer(direction, frame);
    }
}
