//! Starting, idling and stopping.

use std::thread;
use std::time::{Duration, Instant};

use shunt_testbed::Testbed;

use crate::support::http::{Connection, assert_kernel_can_serve, greet};
use crate::support::server::*;

/// Everything about the link that a server could leave changed.
fn link_state(bed: &Testbed) -> Outcome<String> {
    let mut state = bed.server.describe_link()?;
    for query in [
        "ethtool -k server0",
        "ethtool -l server0",
        "ip address",
        "ip route",
    ] {
        state += &bed.server.run(query)?;
    }
    Ok(state + &bed.client.run("ethtool -k client0")?)
}

#[test]
fn any_exit_leaves_the_interface_as_it_was() -> Outcome {
    for signal in [libc::SIGKILL, libc::SIGTERM, libc::SIGINT] {
        let bed = Testbed::builder().queues(2).build()?;
        eventually("the link-local address settles", || {
            let addresses = bed.server.run("ip address show dev server0")?;
            Ok(addresses.contains("fe80") && !addresses.contains("tentative"))
        })?;
        let before = link_state(&bed)?;
        let mut server = Server::start(&bed, "")?;
        let mut idle = Connection::open(&bed.client, targets(&bed)[0])?;
        idle.greet()?;
        assert!(bed.server.has_xdp_program()?);

        server.process.signal(signal)?;
        if signal != libc::SIGKILL {
            idle.expect_close()?;
        }
        let status = server.process.wait(TIMEOUT)?;
        assert_eq!(status.success(), signal != libc::SIGKILL, "{status}");
        eventually("the program is detached", || {
            Ok(!bed.server.has_xdp_program()?)
        })?;
        assert_eq!(link_state(&bed)?, before);
        for target in targets(&bed) {
            assert_kernel_can_serve(&bed, target)?;
        }
    }
    Ok(())
}

#[test]
fn fifty_restarts_in_a_row_all_serve() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    for round in 0..50 {
        let mut server = Server::start(&bed, "")?;
        greet(&bed.client, targets(&bed)[round / 2 % 2])?;
        server
            .process
            .signal([libc::SIGKILL, libc::SIGTERM][round % 2])?;
        server.process.wait(TIMEOUT)?;
    }
    Ok(())
}

#[test]
fn an_idle_server_uses_under_two_percent_of_a_core_and_wakes_again() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let server = Server::start(&bed, "")?;
    let mut connection = Connection::open(&bed.client, targets(&bed)[0])?;
    connection.greet()?;
    // Workers spin for a moment after the last frame.
    thread::sleep(Duration::from_millis(300));

    let (start, used_before) = (Instant::now(), server.process.cpu_time()?);
    thread::sleep(Duration::from_secs(2));
    let used = server.process.cpu_time()? - used_before;
    assert!(
        used < start.elapsed() / 50,
        "{used:?} in {:?}",
        start.elapsed()
    );
    connection.greet()
}
