//! Each way that a start can fail gives one line with the cause and the remedy.

use std::process::Command;

use shunt_testbed::{Process, Testbed};

use crate::support::http::greet;
use crate::support::server::*;

/// Root in name only.
pub const WITHOUT_CAPABILITIES: &str = "setpriv --bounding-set=-all --inh-caps=-all";

#[track_caller]
pub fn assert_refused(command: Command, cause: &str, remedy: &str) {
    let mut process = Process::spawn(command).unwrap();
    let status = process.wait(TIMEOUT).unwrap();
    let output = process.output();
    assert!(matches!(status.code(), Some(1..=100)), "{status}: {output}");
    assert_eq!(output.lines().count(), 1, "{output}");
    assert!(
        output.contains(cause) && output.contains(remedy),
        "{output}"
    );
}

#[test]
fn a_wrong_interface() -> Outcome {
    let bed = Testbed::new()?;
    let mut command = bed.server.command(SHUNT);
    command.args(["serve", "--iface", "nothing0", "--listen", "80"]);
    assert_refused(command, "nothing0", "server0");
    Ok(())
}

#[test]
fn a_missing_privilege() -> Outcome {
    let bed = Testbed::new()?;
    for (wrapper, port) in [
        (WITHOUT_CAPABILITIES, 80),
        (WITHOUT_CAPABILITIES, PORT),
        ("setpriv --bounding-set=-net_raw", PORT),
        ("setpriv --bounding-set=-perfmon,-sys_admin", PORT),
    ] {
        let command = serve_command(&bed, wrapper, &format!("--listen {port}"));
        assert_refused(command, "CAP_", "root");
        assert!(!bed.server.has_xdp_program()?);
    }
    Ok(())
}

#[test]
fn a_low_memlock_limit() -> Outcome {
    let bed = Testbed::new()?;
    let wrapper = "prlimit --memlock=65536 setpriv --bounding-set=-ipc_lock,-sys_resource";
    assert_refused(
        serve_command(&bed, wrapper, "--listen 80"),
        "memlock",
        "ulimit -l",
    );
    assert!(!bed.server.has_xdp_program()?);
    Ok(())
}

#[test]
fn a_port_in_use() -> Outcome {
    let bed = Testbed::new()?;
    for target in targets(&bed) {
        let _other = bed.server.listen(target)?;
        for listen in [PORT.to_string(), target.to_string()] {
            let command = serve_command(&bed, "", &format!("--listen {listen}"));
            assert_refused(command, "in use", "another port");
        }
    }
    assert!(!bed.server.has_xdp_program()?);
    Ok(())
}

#[test]
fn another_xdp_program() -> Outcome {
    let bed = Testbed::new()?;
    let _first = Server::start(&bed, "")?;
    assert_refused(
        serve_command(&bed, "", "--listen 81"),
        "another XDP program",
        "add it to that server's settings",
    );
    greet(&bed.client, targets(&bed)[0])
}
