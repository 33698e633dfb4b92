use crate::harness::*;

/// A bulk sender whose peer acknowledges every second segment.
struct Bulk {
    t: Test,
    acked: u32,
}

impl Bulk {
    fn new(mut t: Test, congestion: Congestion) -> Self {
        t.options.congestion = congestion;
        let mut t = t.establish("mss=1000 sackok ws=10");
        t.try_write(64_000);
        t.poll();
        Self { t, acked: 1 }
    }

    /// One round trip. Returns the window after it, in segments.
    fn round(&mut self, rtt: Duration) -> u32 {
        let end = self.acked + self.t.status().in_flight;
        self.t.wait(rtt);
        while self.acked < end {
            self.acked = end.min(self.acked + 2000);
            let room = self.t.conn().send_room();
            self.t.write(room / 1000 * 1000);
            self.t.arrive(&format!(". 1 ack={}", self.acked));
        }
        self.t.wire.frames.clear();
        self.t.status().congestion_window / 1000
    }

    fn rounds(&mut self, count: usize, rtt: Duration) -> Vec<u32> {
        (0..count).map(|_| self.round(rtt)).collect()
    }

    /// Loses the first segment in flight, and returns the window after its repair.
    fn lose_one(&mut self) -> u32 {
        let end = self.acked + self.t.status().in_flight;
        self.t.wait(RTT);
        self.t.arrive(&format!(
            ". 1 ack={} sack={}:{end}",
            self.acked,
            self.acked + 1000
        ));
        self.t.wait(RTT);
        self.acked += self.t.status().in_flight;
        self.t.arrive(&format!(". 1 ack={}", self.acked));
        self.t.status().congestion_window / 1000
    }
}

#[test]
fn newreno_doubles_from_ten_then_halves_then_adds_one() {
    let mut bulk = Bulk::new(Test::new(), Congestion::NewReno);
    assert_eq!(bulk.t.status().in_flight, 10_000);
    assert_eq!(bulk.rounds(2, RTT), [20, 40]);
    assert_eq!(bulk.lose_one(), 20);
    // The first round has less than a window in flight.
    assert_eq!(bulk.rounds(4, RTT), [20, 21, 22, 23]);
}

#[test]
fn cubic_returns_to_its_plateau_along_the_curve() {
    let mut bulk = Bulk::new(Test::new(), Congestion::Cubic);
    assert_eq!(bulk.rounds(5, RTT), [20, 40, 80, 160, 320]);
    assert_eq!(bulk.lose_one(), 224);
    // K = ∛(96 / 0.4), which is 6.2 s, or 62 rounds.
    for (round, window) in (1..).zip(bulk.rounds(100, RTT)) {
        let curve = 0.4 * (f64::from(round) / 10.0 - 6.214).powi(3) + 320.0;
        assert!(
            (f64::from(window) - curve).abs() < 7.0,
            "round {round}: {window}, not {curve}"
        );
    }
}

#[test]
fn cubic_is_no_slower_than_reno_with_a_small_window() {
    let mut bulk = Bulk::new(Test::new(), Congestion::Cubic);
    assert_eq!(bulk.lose_one(), 7);
    assert!(bulk.rounds(20, 10 * MS)[19] >= 7 + 20 / 2);
}

#[test]
fn hystart_leaves_slow_start_when_delay_rises_and_stays() {
    let mut bulk = Bulk::new(Test::new(), Congestion::Cubic);
    assert_eq!(bulk.rounds(2, RTT), [20, 40]);
    let cautious = bulk.rounds(6, 120 * MS);
    assert!(
        cautious
            .windows(2)
            .all(|pair| pair[1] * 100 <= pair[0] * 127),
        "{cautious:?}"
    );
    assert!(bulk.t.status().slow_start_threshold.is_some());

    let mut bulk = Bulk::new(Test::new(), Congestion::Cubic);
    bulk.rounds(2, RTT);
    bulk.round(120 * MS);
    let resumed = bulk.rounds(2, RTT);
    assert_eq!(resumed[1] / resumed[0], 2);
}

#[test]
fn a_window_that_is_not_used_does_not_grow_and_an_idle_one_shrinks() {
    let mut t = Test::new().establish("mss=1000");
    for round in 1..20 {
        t.write(1000);
        t.poll();
        t.arrive(&format!(". 1 ack={}", round * 1000 + 1));
    }
    assert_eq!(t.status().congestion_window, 10_000);
    t.write(10_000);
    t.poll();
    t.arrive(". 1 ack=29001");
    assert_eq!(t.status().congestion_window, 20_000);
    t.wait(SECOND);
    assert_eq!(t.status().congestion_window, 10_000);
}

#[test]
fn pacing_spreads_a_window_over_the_round_trip() {
    let mut t = Test::with(|config| (config.pacing, config.unpaced_bytes) = (true, 0))
        .establish("mss=1000");
    t.write(40_000);
    assert_eq!(t.sent().len(), 10);
    t.wait(RTT);
    t.arrive(". 1 ack=10001");
    assert_eq!(t.sent().len(), 11);
    // Twice 20 segments in 100 ms.
    t.expect_after(2, &[". 21001 len=1000"]);
    t.wait(11 * MS);
    assert_eq!(t.sent().len(), 4);
    // A worker that wakes late makes up for it.
    t.now = t.now + 10 * MS;
    assert_eq!(t.sent().len(), 4);
}

#[test]
fn only_what_follows_the_start_of_a_reply_is_paced() {
    let mut t = Test::with(|config| (config.pacing, config.unpaced_bytes) = (true, 25_000))
        .establish("mss=1000");
    t.write(40_000);
    t.sent();
    t.wait(RTT);
    t.arrive(". 1 ack=10001");
    assert_eq!(t.sent().len(), 15 + 1);
    t.wait(RTT);
    t.arrive(". 1 ack=30001");
    t.arrive(". 1 ack=40001");
    t.sent();
    t.write(25_000);
    assert_eq!(t.sent().len(), 25);
}

#[test]
fn on_a_path_that_reorders_sacked_bytes_grow_the_window() {
    let mut t = Test::new().establish("mss=1000 sackok");
    t.write(10_000);
    t.sent();
    t.wait(RTT);
    t.arrive(". 1 ack=1 sack=1001:2001");
    assert_eq!(t.status().congestion_window, 10_000);
    t.arrive(". 1 ack=2001");
    t.arrive(". 1 ack=2001 sack=3001:10001");
    assert_eq!(t.status().congestion_window, 18_000);
}

fn with_ecn() -> Test {
    let mut t = Test::with(|config| config.ecn = EcnMode::Request);
    t.connect();
    t.expect(&["SEW 0 tos=0"]);
    t.wait(RTT);
    t.exchange("SE. 0 ack=1 mss=1000", &[". 1 tos=0"]);
    t
}

#[test]
fn a_congestion_mark_is_echoed_until_cwr() {
    let mut t = with_ecn();
    t.exchange(". 1 ack=1 len=10 tos=3", &["E. 1 ack=11"]);
    t.exchange(". 11 ack=1 len=10 tos=2", &["E. 1 ack=21"]);
    t.exchange("W. 21 ack=1 len=10 tos=2", &[". 1 ack=31"]);
}

#[test]
fn an_echoed_mark_reduces_the_window_once_without_resending() {
    let mut t = with_ecn();
    t.write(30_000);
    assert!(t.sent().iter().all(|segment| segment["tos"] == "2"));
    t.exchange("E. 1 ack=1001", &["W. 10001 len=1000 tos=2"]);
    t.arrive("E. 1 ack=10001");
    t.arrive(". 1 ack=11001");
    let status = t.status();
    assert_eq!(
        (
            status.congestion_window,
            status.retransmissions,
            t.count(Counter::EcnReductions)
        ),
        (7000, 0, 1)
    );
    t.sent();
    t.expect_eventually(&[". 11001 len=1000 tos=0"]);
}

#[test]
fn a_retried_syn_stops_asking_for_ecn() {
    let mut t = Test::with(|config| config.ecn = EcnMode::Request);
    t.connect();
    t.expect(&["SEW 0"]);
    t.expect_after(1000, &["S 0"]);
}
