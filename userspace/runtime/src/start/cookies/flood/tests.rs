use super::*;

struct Traffic(FloodDetector);

impl Traffic {
    fn new() -> Self {
        Self(FloodDetector::new(Instant::now()))
    }

    /// The verdicts on ten samples a second, at the given rates a second.
    fn run(&mut self, samples: usize, syns: u64, handshakes: u64) -> Vec<bool> {
        let next = |_| {
            let last = self.0.last;
            self.0.observe(Sample {
                at: last.at + Duration::from_millis(100),
                syns: last.syns + syns / 10,
                handshakes: last.handshakes + handshakes / 10,
            })
        };
        (0..samples).map(next).collect()
    }

    fn flooded() -> Self {
        let mut traffic = Self::new();
        assert_eq!(traffic.run(3, 11_000, 0), [false, true, true]);
        traffic
    }
}

#[test]
fn a_busy_server_is_not_flooded() {
    let mut traffic = Traffic::new();
    for _ in 0..10 {
        assert_eq!(traffic.run(3, 500_000, 400_000), [false; 3]);
        assert_eq!(traffic.run(3, 400_000, 500_000), [false; 3]);
    }
}

#[test]
fn single_bursts_are_no_flood() {
    let mut traffic = Traffic::new();
    for _ in 0..10 {
        assert_eq!(traffic.run(1, 500_000, 0), [false]);
        assert_eq!(traffic.run(1, 0, 500_000), [false]);
    }
}

#[test]
fn a_rate_between_the_thresholds_changes_nothing() {
    assert_eq!(Traffic::new().run(100, 5_000, 0), [false; 100]);
    assert_eq!(Traffic::flooded().run(100, 5_000, 0), [true; 100]);
}

#[test]
fn a_flood_ends_after_five_calm_seconds_in_a_row() {
    let mut traffic = Traffic::flooded();
    assert_eq!(traffic.run(49, 0, 0), [true; 49]);
    assert_eq!(traffic.run(1, 11_000, 0), [true]);
    assert_eq!(traffic.run(49, 200_000, 190_000), [true; 49]);
    assert_eq!(traffic.run(1, 200_000, 190_000), [false]);
}
