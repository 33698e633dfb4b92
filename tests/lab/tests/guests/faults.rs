//! Queues that stop in zero-copy, and things that only look like it.

use std::thread;
use std::time::Duration;

use shunt_lab::{
    Fault, Outcome, Server, TIMEOUT, eventually, greet, inject, ping, serves, targets,
};
use shunt_testbed::{Lab, Machine, PacketSocket, Process};

use crate::zero_copy::{kernel_shows_zero_copy, on_one_queue, start, stop};

/// Longer than it takes to find any fault.
const OBSERVATION: Duration = Duration::from_secs(12);

/// Returns the client that keeps trying. A stalled receive queue gets none, so that the link looks idle.
fn break_queue(lab: &Lab, server: &Server, fault: Fault) -> Outcome<Option<Process>> {
    greet(lab, targets(lab)[0])?;
    inject(lab, "server0", 0, fault)?;
    if fault == Fault::StuckTransmit {
        let line = format!("wrk -t 1 -c 4 -d 120s http://{}/plaintext", targets(lab)[0]);
        return Ok(Some(lab.client.spawn(&line)?));
    }
    // The first time, it recovers.
    server
        .process
        .wait_for_line("queues were set up anew", TIMEOUT)?;
    greet(lab, targets(lab)[0])?;
    assert!(kernel_shows_zero_copy(lab)?);
    assert_eq!(server.stats()?.total("ring.zero_copy_recoveries"), 1);
    inject(lab, "server0", 0, fault)?;
    Ok(None)
}

fn falls_back(lab: &Lab, fault: Fault, cause: &str) -> Outcome {
    let server = Server::start(lab, "")?;
    assert!(kernel_shows_zero_copy(lab)?);
    let load = break_queue(lab, &server, fault)?;
    let warning = server
        .process
        .wait_for_line("falling back to copy mode", TIMEOUT)?;
    assert!(
        warning.contains("WARN") && warning.contains(cause),
        "{warning}"
    );
    drop(load);
    ping(lab)?;
    serves(lab)?;
    let stats = server.stats()?;
    assert_eq!(stats.total("ring.zero_copy_fallbacks"), 1);
    assert_eq!(stats.0["copy_mode"], "copy");
    server.stop()
}

fn exits(lab: &Lab, fault: Fault, cause: &str) -> Outcome {
    let mut server = start(lab, "")?;
    let _load = break_queue(lab, &server, fault)?;
    assert_eq!(server.process.wait(TIMEOUT)?.code(), Some(1));
    let complaint = server.process.wait_for_line("error: ", TIMEOUT)?;
    assert!(
        complaint.contains(cause) && complaint.contains("use copy mode"),
        "{complaint}"
    );
    assert!(!lab.server.has_xdp_program()?);
    ping(lab)
}

pub fn a_stalled_queue_recovers_once(lab: &Lab) -> Outcome {
    on_one_queue(lab, || {
        falls_back(lab, Fault::StalledReceive, "has stalled")?;
        exits(lab, Fault::StalledReceive, "has stalled")
    })
}

pub fn a_stuck_ring_falls_back_or_ends_the_server(lab: &Lab) -> Outcome {
    on_one_queue(lab, || {
        falls_back(lab, Fault::StuckTransmit, "does not drain")?;
        exits(lab, Fault::StuckTransmit, "does not drain")
    })
}

/// Zero-copy is demanded, so a false alarm would end the server.
pub fn silence_is_no_fault(lab: &Lab) -> Outcome {
    let server = start(lab, "")?;
    greet(lab, targets(lab)[0])?;
    thread::sleep(OBSERVATION);

    // The only neighbour goes, and the link keeps its carrier.
    lab.client.run("ip link set tap0 nomaster")?;
    eventually("the neighbour is given up", || {
        Ok(lab
            .server
            .run("ip neighbour show 198.18.0.2")?
            .contains("FAILED"))
    })?;
    thread::sleep(OBSERVATION);
    lab.client.run("ip link set tap0 master client0")?;
    serves(lab)?;

    let _load = lab.client.spawn(&format!(
        "wrk -t 1 -c 4 -d 2s http://{}/bytes/9000000",
        targets(lab)[0]
    ))?;
    eventually("replies are on their way", || {
        Ok(server.stats()?.total("tcp.connections") >= 4)
    })?;
    lab.server.monitor().set_link("server0", false)?;
    thread::sleep(OBSERVATION);
    lab.server.monitor().set_link("server0", true)?;
    ping(lab)?;
    serves(lab)?;
    assert_eq!(server.stats()?.total("ring.zero_copy_fallbacks"), 0);
    stop(server)
}

/// A worker that is held up lets its fill ring run dry. igb then does not look again by itself, and
/// may deliver buffers twice.
pub fn a_ring_that_ran_dry_comes_back(lab: &Lab) -> Outcome {
    on_one_queue(lab, || {
        let mut server = start(lab, "")?;
        let wire = lab.client.packet_socket()?;
        server.process.signal(libc::SIGSTOP)?;
        eventually("no frame is left, for ping either", || {
            send_strays(lab, &wire)?;
            Ok(lab.client.run("ping -c 2 -W 1 198.18.0.1").is_err())
        })?;
        server.process.signal(libc::SIGCONT)?;
        ping(lab)?;
        greet(lab, targets(lab)[0])?;
        server.count_frames_from_now()?;
        let stats = server.stats()?;
        assert!(
            stats.total("ring.rx_fill_ring_empty") > 0,
            "the ring was never dry"
        );
        assert_eq!(stats.total("ring.zero_copy_fallbacks"), 0);
        serves(lab)?;
        stop(server)
    })
}

/// Resets of no connection, which draw no answer.
fn send_strays(lab: &Lab, wire: &PacketSocket) -> Outcome {
    use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, write_segment};
    let flow = FlowKey::new((lab.client.ipv4(), 9).into(), targets(lab)[0]);
    let envelope = Envelope::new(lab.client.mac(), Hop::untagged(lab.server.mac()), &flow);
    let header = Header {
        flags: Flags::RST,
        ..Header::default()
    };
    let mut frame = [0; 64];
    let len = write_segment(&mut frame, &envelope, &header, &[], &[]);
    Ok((0..900).try_for_each(|_| wire.send(&frame[..len]))?)
}
