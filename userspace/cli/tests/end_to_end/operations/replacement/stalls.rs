//! A process that does not answer harms only its own connections.

use std::io::{Read, Write};
use std::net::Shutdown;

use shunt_testbed::Testbed;

use super::super::total;
use super::failures::say_hello;
use super::{Download, assert_exits_well, draining, replace};
use crate::support::http::{HELLO, greet};
use crate::support::peer::{Peer, REQUEST, flow_to, header_after};
use crate::support::server::*;

#[test]
fn new_clients_and_older_processes_are_served_while_one_is_stopped() -> Outcome {
    let (bed, flags) = (Testbed::new()?, "--syn-cookies always --xdp-cookies always");
    bed.client.set_offloads("gro on")?;
    let target = targets(&bed)[0];
    let (oldest, of_oldest) = (replace(&bed, flags)?, Download::begin(&bed, target)?);
    let (mut stopped, of_stopped) = (replace(&bed, flags)?, Download::begin(&bed, target)?);
    let new = replace(&bed, flags)?;
    stopped.while_stopped(|| {
        let pid = format!("process={}", draining(&bed)?[1]);
        eventually("the log names it", || {
            let log = new.process.output();
            Ok(log
                .lines()
                .any(|line| line.contains("does not answer") && line.contains(&pid)))
        })?;
        eventually("the workers answer SYNs", || {
            Ok(total(&bed.server, "xdp/cookies_on")? == 0)
        })?;
        assert!(total(&bed.server, "kernel/stalled_processes")? > 0);
        greet(&bed.client, target)?;
        of_oldest.finish()?;
        assert_exits_well(oldest)
    })?;
    of_stopped.finish()?;
    assert_eq!(total(&bed.server, "tcp/resets_out")?, 0);
    assert_exits_well(stopped)?;
    eventually("none is stalled", || {
        Ok(total(&bed.server, "kernel/stalled_processes")? == 0)
    })
}

#[test]
fn segments_that_a_stopped_process_delays_are_counted_and_draw_no_reset() -> Outcome {
    let bed = Testbed::new()?;
    let (mut old, peer) = (replace(&bed, "")?, Peer::new(&bed)?);
    let syn_ack = peer.open(&flow_to(targets(&bed)[0], 1))?;
    // Half a request keeps the connection open, and leaves nothing to retransmit.
    let mut header = header_after(&syn_ack);
    let (first, rest) = REQUEST.split_at(1);
    peer.send(&peer.frame(&syn_ack.flow, &header, &[], first))?;
    header.seq += 1;
    peer.receive(|reply| reply.header.ack == header.seq)?;
    let new = replace(&bed, "")?;
    let dropped = || total(&bed.server, "worker/draining_dropped");
    old.while_stopped(|| {
        // This waits in the stopped process's channel, as if its connection ended meanwhile.
        peer.send(&peer.frame(&flow_to(targets(&bed)[0], 2), &header, &[], &[]))?;
        new.process.wait_for_line("does not answer", TIMEOUT)?;
        peer.send(&peer.frame(&syn_ack.flow, &header, &[], rest))?;
        eventually("the request is counted", || Ok(dropped()? > 0))
    })?;
    // The process has had a copy.
    peer.receive(|reply| reply.payload.ends_with(HELLO.as_bytes()))?;
    eventually("both are counted, and neither is reset", || {
        assert_eq!(total(&bed.server, "tcp/resets_out")?, 0);
        Ok(dropped()? == 2)
    })
}

#[test]
fn a_process_that_stays_stopped_is_given_up() -> Outcome {
    let bed = Testbed::new()?;
    let mut old = replace(&bed, "")?;
    let lost = Download::begin(&bed, targets(&bed)[0])?;
    let new = replace(&bed, "--shutdown-timeout 1s")?;
    old.while_stopped(|| {
        new.process.wait_for_line("are given up", TIMEOUT)?;
        assert!(lost.finish().is_err());
        assert!(draining(&bed)?.is_empty());
        Ok(())
    })?;
    assert_eq!(old.process.wait(TIMEOUT)?.code(), Some(1));
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn half_a_control_message_does_not_hold_up_the_supervisor() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "")?;
    let mut stream = say_hello(&bed, 1)?;
    let begin = r#"{"Begin":[]}"#;
    stream.write_all(&(begin.len() as u64).to_le_bytes())?;
    // The supervisor accepts this client. Had it waited first, it would have given the message up.
    greet(&bed.server, ([127, 0, 0, 1], PORT).into())?;
    stream.write_all(begin.as_bytes())?;
    stream.shutdown(Shutdown::Write)?;
    let mut answers = Vec::new();
    stream.read_to_end(&mut answers)?;
    assert!(String::from_utf8_lossy(&answers).contains("did not get a frame channel"));
    old.process.wait_for_line("keeps serving", TIMEOUT)?;
    Ok(())
}
