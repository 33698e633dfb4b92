//! The seeded runs that every change must pass.

use std::process::Command;

use shunt_sim::Capture;
use shunt_sim::simulation::{self, Counts};

/// If one of these never happens, the seeds have stopped testing it.
const MUST_HAPPEN: &str = "network_loss network_burst_loss network_reordering network_duplication \
    network_corruption network_queue_overflow network_marks network_outage network_black_hole \
    network_restarts crossed_2^31 crossed_2^32 fast_opens cookies_accepted ecn_reductions \
    fast_recoveries timeouts loss_probes undos window_probes keepalive_probes mtu_reductions \
    black_holes time_wait_reused sends_limited drop_checksum drop_old_timestamp drop_too_many_ranges";

#[test]
fn two_thousand_seeds_deliver_every_byte_and_leak_nothing() {
    let mut counts = Counts::new();
    let failures = (0..2000).filter_map(|seed| simulation::run(seed, &mut counts, None).err());
    let failures: Vec<_> = failures
        .take(10)
        .map(|failure| failure.to_string())
        .collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    for name in MUST_HAPPEN.split_whitespace() {
        assert!(counts.get(name) > Some(&0), "no {name} in {counts:?}");
    }
}

#[test]
fn a_seed_replays_frame_for_frame() {
    let frames = |seed| {
        let mut capture = Capture::default();
        simulation::run(seed, &mut Counts::new(), Some(&mut capture)).unwrap();
        capture
    };
    for seed in 0..20 {
        assert!(frames(seed) == frames(seed));
        assert!(frames(seed) != frames(seed + 1));
    }
}

#[test]
fn tshark_reads_a_capture_and_accepts_every_checksum() {
    let path = format!("{}/seed.pcap", env!("CARGO_TARGET_TMPDIR"));
    let sim = Command::new(env!("CARGO_BIN_EXE_sim"))
        .args(["--seed", "2", "--pcap", &path])
        .output();
    assert!(sim.unwrap().status.success());
    let tshark = Command::new("tshark")
        .args([
            "-n",
            "-r",
            &path,
            "-o",
            "tcp.check_checksum:TRUE",
            "-Y",
            "!icmp && !icmpv6",
        ])
        .args(["-T", "fields", "-e", "tcp.checksum.status"])
        .output()
        .expect("tshark is needed; `make test` installs it");
    let statuses = String::from_utf8(tshark.stdout).unwrap();
    assert!(statuses.lines().count() > 4, "{statuses}");
    assert!(statuses.lines().all(|good| good == "1"), "{statuses}");
}
