//! The time of the current turn, as the application and as the engine see it.

use std::time::{Duration, Instant};

pub struct Clock {
    origin: Instant,
    pub now: Instant,
    pub engine_now: shunt_tcp::Instant,
}

/// All workers count from the same origin. Initial sequence numbers and timestamps come from the
/// engine's time, and must keep rising when a tuple is reused by another worker.
impl Clock {
    pub(super) fn start(origin: Instant) -> Self {
        let mut clock = Self {
            origin,
            now: origin,
            engine_now: shunt_tcp::Instant::from_micros(0),
        };
        clock.read();
        clock
    }

    #[inline]
    pub fn read(&mut self) {
        self.now = Instant::now();
        let micros = (self.now - self.origin).as_micros();
        self.engine_now = shunt_tcp::Instant::from_micros(micros as u64);
    }

    pub(super) fn until(&self, deadline: shunt_tcp::Instant) -> Duration {
        deadline - self.engine_now
    }
}
