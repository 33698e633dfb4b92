//! `shunt demo`. It runs inside a namespace here, to show that it changes nothing where it starts.

use std::fs;

use shunt_testbed::{Namespace, Process, output_of};

use crate::start_errors::{WITHOUT_CAPABILITIES, assert_refused};
use crate::support::http::HELLO;
use crate::support::server::*;

/// Starts the demo, waits until its load is running, and finds its server's directory in /proc.
fn start_demo(outside: &Namespace) -> Outcome<(Process, String)> {
    let mut command = outside.command(SHUNT);
    command.arg("demo");
    let demo = Process::spawn(command)?;
    demo.wait_for_line("Load:", TIMEOUT)?;

    let is_child = |status: &str| status.contains(&format!("\nPPid:\t{}\n", demo.id()));
    let mut statuses = fs::read_dir("/proc")?
        .flatten()
        .map(|entry| entry.path().join("status"));
    let server = statuses.find(|path| fs::read_to_string(path).is_ok_and(|text| is_child(&text)));
    let server = server
        .ok_or("the demo has no server")?
        .display()
        .to_string();
    Ok((demo, server))
}

/// The server is the last user of its namespace, and the veth pair goes with that.
fn assert_nothing_is_left(outside: &Namespace, server_status: &str) -> Outcome {
    eventually("the server is gone", || {
        Ok(fs::read_to_string(server_status).map_or(true, |status| status.contains("zombie")))
    })?;
    assert_eq!(outside.run("ip -brief link")?.lines().count(), 1);
    Ok(())
}

#[test]
fn it_serves_loads_reports_and_cleans_up() -> Outcome {
    let outside = Namespace::new()?;
    let (mut demo, server) = start_demo(&outside)?;
    let status = demo.wait(TIMEOUT)?;
    let output = demo.output();
    assert!(status.success(), "{output}");

    let mut rest = output.as_str();
    for part in [
        "198.18.0.1:80",
        "HTTP/1.1 200 OK",
        HELLO,
        "requests/s",
        "requests a second",
        "median round trip",
        " 0 TCP segments",
        "Cleaned up",
    ] {
        rest = rest
            .split_once(part)
            .ok_or(format!("no {part:?} in its place in {output}"))?
            .1;
    }
    assert_nothing_is_left(&outside, &server)
}

#[test]
fn it_cleans_up_when_interrupted_or_killed() -> Outcome {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGKILL] {
        let outside = Namespace::new()?;
        let (mut demo, server) = start_demo(&outside)?;
        demo.signal(signal)?;
        demo.wait(TIMEOUT)?;
        let output = demo.output();
        assert_eq!(
            output.contains("Cleaned up"),
            signal != libc::SIGKILL,
            "{output}"
        );
        assert!(!output.contains("##]"), "the load ran to its end: {output}");
        assert_nothing_is_left(&outside, &server)?;
    }
    Ok(())
}

#[test]
fn its_shell_can_reach_the_server() -> Outcome {
    let script =
        r#"echo 'curl -sS -m 30 -d typed-in-the-shell http://198.18.0.1/echo' | "$0" demo --shell"#;
    let mut command = Namespace::new()?.command("sh");
    let output = output_of(command.args(["-c", script, SHUNT]).env("SHELL", "/bin/sh"))?;
    let after_reply = output
        .split_once("typed-in-the-shell")
        .ok_or(output.clone())?
        .1;
    assert!(after_reply.contains("Cleaned up"), "{output}");
    Ok(())
}

#[test]
fn without_privilege_it_says_to_use_sudo() -> Outcome {
    let mut command = Namespace::new()?.command_line(WITHOUT_CAPABILITIES);
    command.args([SHUNT, "demo"]);
    assert_refused(command, "network namespace", "sudo");
    Ok(())
}
