//! BBR through a bottleneck, in virtual time. The link is slow, so that the tests are quick.

use std::time::Duration;

use shunt_sim::simulation::bulk::{Bottleneck, Transfers};
use shunt_tcp::Congestion::{Bbr, Cubic};
use shunt_tcp::PathModel;

const SECOND: Duration = Duration::from_secs(1);
const PATH: Bottleneck = Bottleneck {
    megabits: 20,
    round_trip: Duration::from_millis(50),
    queue: 1.0,
    lost_in_a_thousand: 0,
    ecn: false,
    seed: 0,
};
/// What headers leave of the link's rate, in Mbit/s.
const FULL: f64 = 20.0 * 1448.0 / 1514.0;

fn model(transfers: &Transfers) -> PathModel {
    transfers.status(0).model.unwrap()
}

fn max_megabits(transfers: &Transfers) -> f64 {
    model(transfers).max_bandwidth * 8e-6
}

#[test]
fn it_finds_the_path_s_rate_and_delay_and_visits_each_state_in_turn() {
    let mut transfers = Transfers::start(Bottleneck { queue: 8.0, ..PATH }, &[Bbr]);
    let mut states = Vec::new();
    for _ in 0..1200 {
        transfers.run_for(SECOND / 200);
        states.extend(transfers.status(0).model.map(|model| model.state));
    }
    states.dedup();
    let cycle = [
        "ProbeBW_CRUISE",
        "ProbeBW_REFILL",
        "ProbeBW_UP",
        "ProbeBW_DOWN",
    ];
    assert_eq!(states[..2], ["Startup", "Drain"]);
    assert!(states.windows(4).any(|run| run == cycle), "{states:?}");
    assert!(
        states.ends_with(&["ProbeRTT", "ProbeBW_CRUISE"]),
        "{states:?}"
    );
    assert!((max_megabits(&transfers) / FULL - 1.0).abs() < 0.02);
    assert!(model(&transfers).min_rtt.unwrap().abs_diff(PATH.round_trip) < SECOND / 500);
    assert_eq!(transfers.status(0).retransmissions, 0);
}

#[test]
fn random_loss_costs_it_little() {
    for (lost_in_a_thousand, share) in [(0, 0.93), (1, 0.92), (10, 0.9)] {
        let mut transfers = Transfers::start(
            Bottleneck {
                lost_in_a_thousand,
                ..PATH
            },
            &[Bbr],
        );
        let goodput = transfers.run_for(20 * SECOND).megabits[0];
        assert!(goodput > share * FULL, "{lost_in_a_thousand}: {goodput}");
    }
}

#[test]
fn behind_a_deep_buffer_it_queues_less_than_half_as_long_as_cubic() {
    let [bbr, cubic] = [Bbr, Cubic].map(|algorithm| {
        let mut transfers = Transfers::start(Bottleneck { queue: 8.0, ..PATH }, &[algorithm]);
        transfers.run_for(20 * SECOND).queueing_delay
    });
    assert!(2 * bbr < cubic, "{bbr:?} and {cubic:?}");
}

#[test]
fn it_leaves_probe_rtt_without_a_burst() {
    let mut transfers = Transfers::start(PATH, &[Bbr]);
    transfers.run_for(2 * SECOND);
    for state in ["ProbeRTT", "ProbeBW_CRUISE"] {
        while model(&transfers).state != state {
            transfers.run_for(SECOND / 200);
        }
    }
    assert!(transfers.run_for(SECOND / 2).queueing_delay < SECOND / 500);
}

#[test]
fn a_shallow_buffer_ends_startup_and_bounds_the_flight() {
    let mut transfers = Transfers::start(Bottleneck { queue: 0.1, ..PATH }, &[Bbr]);
    let goodput = transfers.run_for(20 * SECOND).megabits[0];
    let (status, sent) = (transfers.status(0), goodput * 20e6 / 8.0 / 1448.0);
    assert!(goodput > 0.8 * FULL, "{goodput}");
    assert!(
        f64::from(status.retransmissions) < 0.01 * sent,
        "{status:?}"
    );
    assert!(model(&transfers).inflight_longterm.is_some());
}

#[test]
fn marks_keep_it_from_filling_the_queue() {
    let [plain, marked] = [false, true].map(|ecn| {
        let mut transfers = Transfers::start(Bottleneck { ecn, ..PATH }, &[Bbr]);
        let interval = transfers.run_for(20 * SECOND);
        assert!(interval.megabits[0] > 0.85 * FULL, "{interval:?}");
        interval.queueing_delay
    });
    assert!(marked < plain * 3 / 4, "{marked:?} and {plain:?}");
}

#[test]
fn it_follows_a_rate_that_changes_tenfold() {
    let mut transfers = Transfers::start(PATH, &[Bbr]);
    for megabits in [20, 2, 20] {
        transfers.set_megabits(megabits);
        transfers.run_for(15 * SECOND);
        let share = max_megabits(&transfers) / (FULL * megabits as f64 / 20.0);
        assert!((0.95..1.05).contains(&share), "{megabits}: {share}");
    }
}

/// Startup's losses leave a long-term bound, which must not count on a queue that is empty.
#[test]
fn beside_cubic_each_keeps_its_share() {
    let path = Bottleneck {
        megabits: 100,
        round_trip: SECOND / 10,
        ..PATH
    };
    let goodputs = Transfers::start(path, &[Bbr, Cubic])
        .run_for(16 * SECOND)
        .megabits;
    let share = goodputs[0] / (goodputs[0] + goodputs[1]);
    assert!((0.45..0.62).contains(&share), "{goodputs:?}");
}

#[test]
fn two_flows_share_evenly() {
    let mut transfers = Transfers::start(PATH, &[Bbr, Bbr]);
    let goodputs = transfers.run_for(30 * SECOND).megabits;
    assert!(
        goodputs.iter().all(|goodput| *goodput > 0.35 * FULL),
        "{goodputs:?}"
    );
}

#[test]
fn pauses_neither_lower_its_estimate_nor_send_it_back_to_startup() {
    let mut transfers = Transfers::start(PATH, &[Bbr]);
    transfers.run_for(3 * SECOND);
    for pause in [SECOND / 4, 20 * SECOND].repeat(5) {
        transfers.set_sending(false);
        transfers.run_for(pause);
        assert_eq!(transfers.status(0).model.is_none(), pause > SECOND);
        transfers.set_sending(true);
        let interval = transfers.run_for(SECOND / 4);
        assert!(interval.megabits[0] > 0.8 * FULL, "{interval:?}");
        assert!(
            interval.queueing_delay < PATH.round_trip / 2,
            "{interval:?}"
        );
        assert_ne!(model(&transfers).state, "Startup");
    }
}
