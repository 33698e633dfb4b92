//! `shunt-bench qualify` on a veth pair. The figures themselves are not judged.

mod harness;

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::path::Path;

use harness::*;
use serde_json::Value;
use shunt_testbed::{Process, Testbed, output_of, wait_until};
use tempfile::TempDir;

fn assert_passed_and_was_measured(result: &Value) {
    let is_kernel = result["mode"] == "kernel";
    assert_eq!(result["status"], "passed", "{result:#}");
    let checks = [
        "queues",
        "downloads",
        "uploads",
        "ipv6",
        "kernel_traffic",
        "xdp_cookies",
    ];
    for name in &checks[..checks.len() - usize::from(is_kernel)] {
        let check = named(&result["checks"], "name", name);
        // In generic mode, a veth gives every frame to its first queue.
        let is_spread = result["mode"] != "generic" || *name != "queues";
        let status = if is_spread { "passed" } else { "warning" };
        assert_eq!(check["status"], status, "{result:#}");
    }
    for name in ["requests", "connections", "download", "upload", "latency"] {
        let measurement = named(&result["measurements"], "workload", name);
        let is_positive = |field: &str| measurement[field].as_f64().is_some_and(|it| it > 0.0);
        let fields = [
            "value",
            "share_of_line_rate",
            "times_kernel",
            "server_busy_share",
        ];
        let expected = [true, name != "latency", !is_kernel, !is_kernel];
        assert_eq!(fields.map(is_positive), expected, "{measurement:#}");
    }
}

#[test]
fn every_mode_of_a_veth_is_checked_measured_and_reported_without_addresses() {
    let (bed, directory) = (
        Testbed::builder().queues(2).build().unwrap(),
        TempDir::new().unwrap(),
    );
    let (page, config) = (
        directory.path().join("a.html"),
        directory.path().join("a.toml"),
    );
    let before = settings(&bed);
    // Either side may start first.
    let mut client = Side::client(
        &bed,
        &format!("--json --timeout 60s --html {}", page.display()),
    );
    client.process.wait_for_line("connecting", TIMEOUT).unwrap();
    let mut server = Side::server(&bed, "--link-speed 400 --timeout 60s");
    let (report, text) = (client.report(0), server.exits_with(0));
    assert_eq!(settings(&bed), before);

    assert_eq!(report["format_version"], 1);
    assert_eq!(
        (&report["passed"], &report["default_mode"]),
        (&true.into(), &"copy".into())
    );
    for mode in ["kernel", "copy", "generic"] {
        assert_passed_and_was_measured(named(&report["modes"], "mode", mode));
    }
    assert_eq!(
        named(&report["modes"], "mode", "zero-copy")["status"],
        "skipped"
    );
    for side in [&server, &client] {
        side.assert_said("generic: uploads: passed");
    }

    let html = fs::read_to_string(page).unwrap();
    for shown in [&text, &html] {
        for part in [
            "PASS",
            "Bottleneck",
            "Recommended shunt.toml",
            "% of line rate",
            "x the kernel",
        ] {
            assert!(shown.contains(part), "no {part} in {shown}");
        }
    }
    for public in [report.to_string(), html] {
        for address in ["198.18.0.", "2001:db8", "fe80", "02:00:00"] {
            assert!(!public.contains(address), "{public}");
        }
    }
    fs::write(&config, report["recommended_config"].as_str().unwrap()).unwrap();
    let mut check = bed.server.command(Path::new(BENCH).with_file_name("shunt"));
    output_of(check.args(["serve", "--check", "--config"]).arg(config)).unwrap();
}

#[test]
fn the_timer_detaches_a_mode_that_cuts_the_host_off_and_the_run_goes_on() {
    let bed = Testbed::new().unwrap();
    let mut server = Side::server(&bed, "--json --timeout 6s");
    let (mut client, hold) = client_held_at_first_mode(&bed, "--json --timeout 60s");
    // The host hears nothing until the program is gone.
    bed.client
        .run(&format!(
            "ip neighbour replace {} lladdr 02:00:00:00:00:99 dev client0",
            bed.server.ipv4()
        ))
        .unwrap();
    drop(hold);
    wait_until(TIMEOUT, || {
        (!bed.server.has_xdp_program().unwrap()).then_some(())
    })
    .unwrap();
    bed.client
        .run(&format!(
            "ip neighbour del {} dev client0",
            bed.server.ipv4()
        ))
        .unwrap();

    let report = client.report(1);
    assert_eq!(server.report(1)["verdict"], report["verdict"]);
    let verdict = report["verdict"].as_str().unwrap();
    assert!(
        verdict.starts_with("FAIL") && verdict.contains("copy mode failed"),
        "{verdict}"
    );
    assert!(verdict.contains("cut off for 6s"), "{verdict}");
    assert!(
        named(&report["modes"], "mode", "generic")["checks"][0].is_object(),
        "{report:#}"
    );
}

/// The side that gets the signal is the server or the client. Both must end, and leave nothing.
fn signal_during_a_mode(to_server: bool, signal: i32) -> [Side; 2] {
    let bed = Testbed::new().unwrap();
    let before = settings(&bed);
    let mut server = Side::server(&bed, "--timeout 60s");
    let (mut client, hold) = client_held_at_first_mode(&bed, "--json --timeout 60s");
    let target = if to_server { &mut server } else { &mut client };
    target.process.signal(signal).unwrap();
    target.process.wait(TIMEOUT).unwrap();
    drop(hold);
    for side in [&mut server, &mut client] {
        side.process.wait(TIMEOUT).unwrap();
    }
    // After SIGKILL the kernel takes a moment to detach the program.
    wait_until(TIMEOUT, || (settings(&bed) == before).then_some(())).unwrap();
    [server, client]
}

#[test]
fn ctrl_c_on_the_server_ends_both_sides() {
    let [mut server, mut client] = signal_during_a_mode(true, libc::SIGINT);
    server.exits_with(1);
    server.assert_said("interrupted");
    let report = client.report(1);
    assert!(
        report["verdict"]
            .as_str()
            .unwrap()
            .contains("lost the server"),
        "{report:#}"
    );
}

#[test]
fn ctrl_c_on_the_client_ends_both_sides_with_a_partial_report() {
    let [mut server, mut client] = signal_during_a_mode(false, libc::SIGINT);
    server.exits_with(1);
    let report = client.report(1);
    assert!(
        report["verdict"].as_str().unwrap().contains("interrupted"),
        "{report:#}"
    );
    assert_eq!(report["modes"][0]["status"], "passed");
}

#[test]
fn a_killed_client_ends_the_server() {
    let [mut server, _] = signal_during_a_mode(false, libc::SIGKILL);
    server.exits_with(1);
    server.assert_said("lost the client");
}

const START: &[u8] = b"{\"start\":{\"xdp_cookies\":false}}\n";

#[test]
fn a_client_that_falls_silent_ends_the_server() {
    let bed = Testbed::new().unwrap();
    let before = settings(&bed);
    let mut server = Side::server(&bed, "--timeout 1s");
    let client = bed
        .client
        .enter(|| TcpStream::connect((bed.server.ipv4(), PORT)));
    client.as_ref().unwrap().write_all(START).unwrap();
    server.exits_with(1);
    server.assert_said("copy: the host was cut off");
    server.assert_said("lost the client");
    assert_eq!(settings(&bed), before);
}

#[test]
fn a_stranger_is_refused_and_the_server_keeps_waiting() {
    let bed = Testbed::new().unwrap();
    let mut server = Side::start(&bed.server, "--client 198.18.0.10");
    server
        .process
        .wait_for_line("waiting for", TIMEOUT)
        .unwrap();
    let stranger = bed
        .client
        .enter(|| TcpStream::connect((bed.server.ipv4(), PORT)));
    // The server may have closed the connection already.
    let _ = stranger.as_ref().unwrap().write_all(START);
    let mut client = Side::client(&bed, "--json");
    assert_eq!(client.exits_with(1), "");
    client.assert_said("start it with --client 198.18.0.2");
    assert!(server.process.is_running() && !bed.server.has_xdp_program().unwrap());
    server.process.signal(libc::SIGTERM).unwrap();
    server.exits_with(1);
    server.assert_said("refused 198.18.0.2");
}

#[test]
fn a_run_that_cannot_begin_says_why_and_keeps_the_last_page() {
    let (bed, directory) = (Testbed::new().unwrap(), TempDir::new().unwrap());
    let page = directory.path().join("a.html");
    fs::write(&page, "the last report").unwrap();
    for (flags, complaint) in [
        (
            format!("--timeout 50ms --html {}", page.display()),
            "TCP ports 7470 to 7472",
        ),
        (format!("--html {}/a.html", page.display()), "cannot write"),
    ] {
        let mut client = Side::client(&bed, &flags);
        client.exits_with(1);
        client.assert_said(complaint);
    }
    assert_eq!(fs::read_to_string(page).unwrap(), "the last report");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn a_failed_check_is_named_even_from_a_client_that_cannot_run_shunt() {
    let bed = Testbed::new().unwrap();
    let mut occupant = bed.client.command(Path::new(BENCH).with_file_name("shunt"));
    occupant.args(["serve", "--iface", bed.client.interface(), "--listen", "80"]);
    let occupant = Process::spawn(occupant).unwrap();
    occupant.wait_for_line("ready: ", TIMEOUT).unwrap();
    // Connections to Shunt's port come from an address that the server must not serve.
    for line in [
        "ip address add 198.18.0.10/32 dev client0",
        "ip route add 198.18.0.1 dev client0 src 198.18.0.10 table 7",
        "ip rule add ipproto tcp dport 7471 table 7",
    ] {
        bed.client.run(line).unwrap();
    }

    let mut server = Side::server(&bed, "--timeout 60s");
    let report = Side::client(&bed, "--json --timeout 3s").report(1);
    let text = server.exits_with(1);
    assert!(report["recommended_config"].is_null(), "{report:#}");
    for part in [
        "The copy mode failed: queues: 32 of 32 connections were not served",
        "no frame reached worker 0",
        "of xdp.dropped_denied",
        "Nothing is measured",
    ] {
        assert!(text.contains(part), "no {part} in {text}");
    }
}
