//! Life as a service: signals, logs and systemd.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::{fs, path::Path};

use serde_json::Value;
use shunt_testbed::{Process, Testbed};

use super::metrics::{METRICS, fetch};
use super::{Scratch, total};
use crate::support::http::{Connection, connect};
use crate::support::server::*;

/// More than all the buffers on the way can hold.
const LONG_REPLY: u64 = 64 << 20;

/// A connection whose reply has begun, and cannot end until it is read.
fn mid_reply(bed: &Testbed) -> Outcome<TcpStream> {
    let mut stream = connect(&bed.client, targets(bed)[0])?;
    write!(
        stream,
        "GET /bytes/{LONG_REPLY} HTTP/1.1\r\nHost: test\r\n\r\n"
    )?;
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(0);
        stream.read_exact(head.last_chunk_mut::<1>().ok_or("no room")?)?;
    }
    Ok(stream)
}

#[test]
fn sigterm_stops_accepting_closes_the_idle_and_finishes_replies() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = Server::start(
        &bed,
        &format!("{METRICS} --shutdown-timeout 1h --stall-timeout 1h"),
    )?;
    let mut idle = Connection::open(&bed.client, targets(&bed)[1])?;
    idle.greet()?;
    let mut busy = mid_reply(&bed)?;

    server.process.signal(libc::SIGTERM)?;
    idle.expect_close()?;
    assert_eq!(
        connect(&bed.client, targets(&bed)[0]).unwrap_err().kind(),
        ErrorKind::ConnectionRefused
    );
    assert!(
        fetch(&bed, "/readyz")
            .unwrap_err()
            .to_string()
            .contains("503")
    );
    assert_eq!(total(&bed.server, "http/requests")?, 2);

    assert_eq!(io::copy(&mut busy, &mut io::sink())?, LONG_REPLY);
    drop(busy);
    assert!(server.process.wait(TIMEOUT)?.success());
    assert!(!bed.server.has_xdp_program()?);
    Ok(())
}

#[test]
fn the_deadline_or_a_second_signal_resets_what_is_left() -> Outcome {
    for (timeout, signal_again) in [("200ms", false), ("1h", true)] {
        let bed = Testbed::new()?;
        let mut server = Server::start(
            &bed,
            &format!("--shutdown-timeout {timeout} --stall-timeout 1h"),
        )?;
        let mut busy = mid_reply(&bed)?;
        server.process.signal(libc::SIGTERM)?;
        server.process.wait_for_line("stopping", TIMEOUT)?;
        if signal_again {
            assert!(server.process.is_running());
            server.process.signal(libc::SIGTERM)?;
        }
        assert!(server.process.wait(TIMEOUT)?.success());
        assert_eq!(
            io::copy(&mut busy, &mut io::sink()).unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
    }
    Ok(())
}

#[test]
fn json_logs_are_one_object_a_line_to_the_last_error() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = Server::start(&bed, "--log-format json")?;
    bed.server
        .add_address(spare_address(bed.server.ipv4().into(), 10))?;
    server.process.wait_for_line("addresses changed", TIMEOUT)?;
    bed.server.run("ip link delete server0")?;
    assert!(!server.process.wait(TIMEOUT)?.success());

    let output = server.process.output();
    let logs = output
        .lines()
        .filter(|line| *line != server.ready_line)
        .map(serde_json::from_str);
    let logs: Vec<Value> = logs.collect::<Result<_, _>>()?;
    let last = logs.last().ok_or("no logs")?;
    assert!(
        last["level"] == "ERROR" && last["timestamp"].is_string(),
        "{output}"
    );
    assert!(last["message"].to_string().contains("server0"), "{output}");
    Ok(())
}

#[test]
fn systemd_hears_of_readiness_health_and_stopping() -> Outcome {
    let (bed, path) = (Testbed::new()?, Scratch::new());
    let systemd = UnixDatagram::bind(&path.0)?;
    systemd.set_read_timeout(Some(TIMEOUT))?;
    let hear = |state: &str| -> Outcome {
        let mut message = [0; 1024];
        for _ in 0..300 {
            let len = systemd.recv(&mut message)?;
            if str::from_utf8(&message[..len])?.contains(state) {
                return Ok(());
            }
        }
        Err(format!("never heard {state}").into())
    };
    let mut command = serve_command(&bed, "", "--listen 80");
    command
        .env("NOTIFY_SOCKET", &path.0)
        .env("WATCHDOG_USEC", "300000");
    let mut server = Process::spawn(command)?;
    ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
        .into_iter()
        .try_for_each(hear)?;
    server.signal(libc::SIGTERM)?;
    hear("STOPPING=1")
}

#[test]
fn systemd_analyze_accepts_the_units() -> Outcome {
    ["shunt.service", "shunt-daemon.service"]
        .into_iter()
        .try_for_each(verify_unit)
}

fn verify_unit(name: &str) -> Outcome {
    let unit = Scratch(Scratch::new().0.with_extension("service"));
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../deploy/{name}"));
    fs::write(
        &unit.0,
        fs::read_to_string(source)?.replace("/usr/bin/shunt", SHUNT),
    )?;
    let output = Command::new("systemd-analyze")
        .args(["verify", "--man=no"])
        .arg(&unit.0)
        .output()?;
    // An unknown key is only a warning, which names the file.
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !complaints.contains("shunt"),
        "{complaints}"
    );
    Ok(())
}
