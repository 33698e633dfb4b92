//! `shunt-bench qualify`, with the guest as its server.

use serde_json::Value;
use shunt_lab::{Fault, Outcome, TIMEOUT, inject, ping, with_shunt};
use shunt_testbed::{Driver, Kernel, Lab, Machine, Nic, Process, built_program, wait_until};

/// Returns the server and the client.
fn start(lab: &Lab, server_flags: &str) -> Outcome<[Process; 2]> {
    let (server, client) = (lab.server.ipv4(), lab.client.ipv4());
    let bench = built_program("shunt-bench")?;
    let flags = "--quick --duration 200ms --timeout 60s --json";
    Ok([
        lab.server.spawn(&format!(
            "shunt-bench qualify --iface server0 --client {client} {server_flags}"
        ))?,
        lab.client.spawn(&format!(
            "{} qualify --iface client0 --server {server} {flags}",
            bench.display()
        ))?,
    ])
}

/// Both sides must exit with 0, and leave nothing attached.
fn finish(lab: &Lab, [mut server, mut client]: [Process; 2]) -> Outcome<Value> {
    for side in [&mut client, &mut server] {
        assert!(side.wait(TIMEOUT * 10)?.success(), "{}", side.output());
    }
    assert!(!lab.server.has_xdp_program()? && !lab.client.has_xdp_program()?);
    ping(lab)?;
    // The harness shows this only for a test that failed.
    eprintln!("{}", server.output());
    let output = client.output();
    let json = output.find("\n{\n").ok_or("there is no report")?;
    Ok(serde_json::from_str(&output[json..])?)
}

/// Each mode, with its status and the number of its measurements.
fn outcomes(report: &Value) -> Vec<(&str, &str, usize)> {
    let modes = report["modes"].as_array().into_iter().flatten();
    let outcomes = modes.map(|it| {
        Some((
            it["mode"].as_str()?,
            it["status"].as_str()?,
            it["measurements"].as_array()?.len(),
        ))
    });
    let mut outcomes: Vec<_> = outcomes.flatten().collect();
    outcomes.sort_unstable();
    outcomes
}

fn every_mode_passes(driver: Driver) -> Outcome {
    let lab = with_shunt(Kernel::V6_18, Nic::new(driver).queues(2))?.boot()?;
    let report = finish(&lab, start(&lab, "--timeout 60s")?)?;
    let modes = ["copy", "generic", "kernel", "zero-copy"];
    assert_eq!(outcomes(&report), modes.map(|mode| (mode, "passed", 5)));
    assert_eq!(report["server"]["queues"], 2);
    Ok(())
}

#[test]
fn every_mode_passes_on_igb() -> Outcome {
    every_mode_passes(Driver::Igb)
}

#[test]
fn every_mode_passes_on_virtio() -> Outcome {
    every_mode_passes(Driver::VirtioNet)
}

#[test]
fn a_queue_that_stops_receiving_on_igb_is_named_and_its_mode_detached() -> Outcome {
    let lab = with_shunt(Kernel::V6_18, Nic::new(Driver::Igb).queues(1))?.boot()?;
    let [server, mut client] = start(&lab, "--timeout 20s")?;
    // The client waits meanwhile, since the next start would set the queue up again.
    let is_in_copy_mode = || client.output().contains("\ncopy: serving").then_some(());
    wait_until(TIMEOUT * 10, is_in_copy_mode).ok_or_else(|| client.output())?;
    client.signal(libc::SIGSTOP)?;
    inject(&lab, "server0", 0, Fault::StalledReceive)?;
    client.signal(libc::SIGCONT)?;

    let report = finish(&lab, [server, client])?;
    let verdict = report["verdict"].as_str().unwrap_or_default();
    assert!(
        verdict.contains("The copy mode failed: the host was cut off"),
        "{verdict}"
    );
    let outcomes = outcomes(&report);
    assert_eq!(
        outcomes[..2],
        [("copy", "failed", 0), ("generic", "passed", 5)]
    );
    Ok(())
}
