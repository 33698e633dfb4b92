//! Where the commands' output goes: to a log collector, or to a pipe whose reader has gone.

use std::process::Command;
use std::{fs, io};

use serde_json::Value;
use shunt_testbed::{Testbed, wait_until};

use crate::support::http::greet;
use crate::support::server::*;

#[test]
fn every_error_of_a_server_with_json_logs_is_json() -> Outcome {
    let bed = Testbed::new()?;
    let file = format!(
        "{}/json-{}.toml",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    let (json, from_file) = (
        "--listen 80 --log-format json",
        &*format!("--config {file}"),
    );
    for (wrapper, flags, text, words) in [
        ("", &*format!("{json} --idle-timeout 5"), "", "idle-timeout"),
        (
            "",
            &format!("{json} --config /missing.toml"),
            "",
            "missing.toml",
        ),
        ("", &format!("{json} --log-level loud"), "", "loud"),
        (
            "",
            &format!("{json} --background --frame-size 1"),
            "",
            "frame",
        ),
        ("", "--log-format=json --lisen 80", "", "--lisen"),
        (
            "env SHUNT_LOG_FORMAT=json",
            from_file,
            "listen 80",
            "not TOML",
        ),
        (
            "",
            from_file,
            "idle-timeout = 5\nlog-format = 'json'",
            "idle-timeout",
        ),
    ] {
        fs::write(&file, text)?;
        let output = serve_command(&bed, wrapper, flags).output()?;
        let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
        assert!(
            !output.status.success() && printed.contains(words),
            "{flags}: {printed}"
        );
        for line in printed.lines() {
            let event: Value =
                serde_json::from_str(line).map_err(|_| format!("{flags}: {line}"))?;
            assert_eq!(event["level"], "ERROR", "{line}");
        }
    }
    Ok(fs::remove_file(file)?)
}

/// With both of its outputs on a pipe that has no reader.
fn unread(bed: &Testbed, words: &str) -> Outcome<Command> {
    let (_, pipe) = io::pipe()?;
    let mut command = bed.server.command(SHUNT);
    command
        .args(words.split(' '))
        .stdout(pipe.try_clone()?)
        .stderr(pipe);
    Ok(command)
}

#[test]
fn no_command_panics_on_a_closed_pipe() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = unread(&bed, &format!("serve --iface server0 --listen {PORT}"))?.spawn()?;
    let request = || greet(&bed.client, targets(&bed)[0]);
    eventually("the server serves", || Ok(request().is_ok()))?;
    for (words, status) in [
        ("--help", 0),
        ("--version", 0),
        ("nonsense", 2),
        ("serve --iface server0 --listen 80 --check", 0),
        ("serve --iface missing0 --listen 80", 1),
        ("doctor --iface server0 --replace", 0),
        ("stats --iface server0", 0),
        ("stats --iface missing0", 1),
        ("conns --iface server0", 0),
        ("top --iface server0", 1),
        ("demo", 0),
    ] {
        assert_eq!(
            unread(&bed, words)?.status()?.code(),
            Some(status),
            "{words}"
        );
    }

    let file = format!(
        "{}/unread-{}.pcapng",
        env!("CARGO_TARGET_TMPDIR"),
        server.id()
    );
    let mut capture = unread(&bed, &format!("capture --iface server0 -c 3 -w {file}"))?.spawn()?;
    let status = wait_until(TIMEOUT, || request().ok().and(capture.try_wait().ok()?));
    assert_eq!(status.and_then(|status| status.code()), Some(0));
    assert!(fs::metadata(&file)?.len() > 3 * 54);
    fs::remove_file(file)?;
    server.kill()?;
    Ok(server.wait().map(drop)?)
}
