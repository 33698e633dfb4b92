//! `shunt serve --replace`, as clients and operators see it.

mod changes;
mod daemon;
mod failures;
mod load;
mod release;
mod stalls;

use std::io::{Read, Write};
use std::net::TcpStream;

use shunt_testbed::{Process, Testbed, output_of};
use shunt_wire::Flags;

use super::metrics::fetch;
use super::{json, shunt, total};
use crate::support::http::{self, Connection, connect, curl, greet};
use crate::support::peer::{Peer, REQUEST, flow_to};
use crate::support::server::*;

/// The flags of a server that never gives up on a [`Download`].
const LONG_TIMEOUTS: &str = "--shutdown-timeout 1h --stall-timeout 1h";

fn replace(bed: &Testbed, flags: &str) -> Outcome<Server> {
    Server::start(bed, &format!("--replace {LONG_TIMEOUTS} {flags}"))
}

fn assert_exits_well(mut server: Server) -> Outcome {
    assert_eq!(server.process.wait(TIMEOUT)?.code(), Some(0));
    Ok(())
}

fn assert_detaches(bed: &Testbed) -> Outcome {
    eventually("the program is detached", || {
        Ok(!bed.server.has_xdp_program()?)
    })?;
    eventually("the port is free", || {
        Ok(bed.server.listen(targets(bed)[0]).is_ok())
    })?;
    http::assert_kernel_can_serve(bed, targets(bed)[0])
}

/// A reply that is longer than all buffers, and so stays unfinished until the client reads on.
struct Download {
    stream: TcpStream,
    received: usize,
}

impl Download {
    const LENGTH: usize = 48 << 20;

    fn begin(bed: &Testbed, target: std::net::SocketAddr) -> Outcome<Self> {
        let mut stream = connect(&bed.client, target)?;
        write!(
            stream,
            "GET /bytes/{} HTTP/1.1\r\nHost: test\r\n\r\n",
            Self::LENGTH
        )?;
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            stream.read_exact(&mut byte)?;
            head.extend(byte);
        }
        Ok(Self {
            stream,
            received: 0,
        })
    }

    fn read(&mut self, length: usize) -> Outcome {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes)?;
        let wrong = (self.received..)
            .zip(bytes)
            .find(|(at, byte)| (at % 251) as u8 != *byte);
        assert_eq!(wrong, None);
        self.received += length;
        Ok(())
    }

    fn finish(mut self) -> Outcome {
        self.read(Self::LENGTH - self.received)
    }
}

fn draining(bed: &Testbed) -> Outcome<Vec<u32>> {
    Ok(serde_json::from_value(
        json(&bed.server, "stats")?["draining_processes"].take(),
    )?)
}

on_every_setup!(the_old_process_finishes_its_connections);
fn the_old_process_finishes_its_connections(setup: Setup) -> Outcome {
    let bed = setup.testbed().build()?;
    let target = setup.target(&bed);
    // With none running, it is an ordinary start.
    let old = replace(&bed, "")?;
    let mut download = Download::begin(&bed, target)?;
    let new = replace(&bed, "")?;
    assert_eq!(draining(&bed)?, [old.process.id()]);
    greet(&bed.client, target)?;
    assert_eq!(total(&bed.server, "http/requests")?, 1);
    download.read(1 << 20)?;
    assert!(total(&bed.server, "worker/passed_to_draining")? > 0);
    download.finish()?;
    assert_exits_well(old)?;
    eventually("nothing drains", || Ok(draining(&bed)?.is_empty()))?;
    http::download(&bed.client, target, 8 << 20)?;
    assert_eq!(total(&bed.server, "tcp/resets_out")?, 0);
    assert_kernel_carried_no_tcp(&bed);
    drop(new);
    assert_detaches(&bed)
}

#[test]
fn a_keep_alive_client_is_told_to_move_over() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "")?;
    let mut client = connect(&bed.client, targets(&bed)[0])?;
    let _new = replace(&bed, "")?;
    eventually("a reply says close", || {
        client.write_all(b"GET /plaintext HTTP/1.1\r\nHost: test\r\n\r\n")?;
        let mut reply = [0; 1000];
        let length = client.read(&mut reply)?;
        let reply = std::str::from_utf8(&reply[..length])?;
        assert!(reply.ends_with(http::HELLO), "{reply:?}");
        Ok(reply.contains("Connection: close\r\n"))
    })?;
    assert_eq!(client.read(&mut [0])?, 0);
    drop(client);
    assert_exits_well(old)
}

#[test]
fn a_handshake_that_began_before_completes_after() -> Outcome {
    for cookies in ["", "--syn-cookies always", "--xdp-cookies always"] {
        let bed = Testbed::new()?;
        bed.client.set_offloads("gro on")?;
        let (_old, peer) = (replace(&bed, cookies)?, Peer::new(&bed)?);
        let syn_ack = peer.open(&flow_to(targets(&bed)[0], 1))?;
        let _new = replace(&bed, "")?;
        assert!(
            peer.request(&syn_ack)?
                .payload
                .ends_with(http::HELLO.as_bytes()),
            "{cookies}"
        );
    }
    Ok(())
}

#[test]
fn a_cookie_that_the_old_process_has_taken_opens_nothing_in_the_new() -> Outcome {
    let (bed, flags) = (Testbed::new()?, "--syn-cookies always --linger-timeout 1h");
    let (_old, peer) = (replace(&bed, flags)?, Peer::new(&bed)?);
    let syn_ack = peer.open(&flow_to(targets(&bed)[0], 1))?;
    peer.request(&syn_ack)?;
    let _new = replace(&bed, flags)?;
    // The old process repeats its reply, which was never acknowledged.
    peer.request(&syn_ack)?;
    eventually("the request is passed on", || {
        Ok(total(&bed.server, "worker/passed_to_draining")? > 0)
    })?;
    assert_eq!(total(&bed.server, "tcp/passive_opens")?, 0);
    Ok(())
}

#[test]
fn a_repeated_syn_does_not_end_a_connection_of_the_old_process() -> Outcome {
    let bed = Testbed::new()?;
    let (_old, peer) = (replace(&bed, "")?, Peer::new(&bed)?);
    let flow = flow_to(targets(&bed)[0], 1);
    let first = peer.open(&flow)?;
    let _new = replace(&bed, "")?;
    peer.send_syn(&flow)?;
    peer.receive(|reply| reply.is_syn_ack() && reply.header.seq != first.header.seq)?;
    assert_eq!(peer.request(&first)?.header.seq, first.header.seq + 1);
    assert_eq!(total(&bed.server, "tcp/resets_out")?, 0);

    // A segment of nobody's is still refused.
    let stray = flow_to(targets(&bed)[0], 2);
    peer.send(&peer.frame(
        &stray,
        &crate::support::peer::header_after(&first),
        &[],
        &[],
    ))?;
    peer.receive(|reply| reply.flow == stray && reply.header.flags.has(Flags::RST))?;
    Ok(())
}

#[test]
fn a_stray_segment_goes_round_once_when_the_new_process_has_fewer_workers() -> Outcome {
    const FLOWS: u32 = 32;
    let (bed, [one, other]) = (Testbed::builder().queues(2).build()?, two_cpus());
    let _old = replace(&bed, &format!("--cpus {one},{other}"))?;
    let (_download, peer) = (Download::begin(&bed, targets(&bed)[0])?, Peer::new(&bed)?);
    let half_open: Outcome<Vec<_>> = (0..FLOWS)
        .map(|index| peer.open(&flow_to(targets(&bed)[0], index)))
        .collect();
    let _new = replace(&bed, &format!("--cpus {one}"))?;
    for syn_ack in half_open? {
        let mut header = crate::support::peer::header_after(&syn_ack);
        header.ack += 1000;
        peer.send(&peer.frame(&syn_ack.flow, &header, &[], &[]))?;
        peer.receive(|reply| reply.flow == syn_ack.flow && reply.header.flags.has(Flags::RST))?;
    }
    // The download's own segments are among them.
    assert!(total(&bed.server, "worker/passed_to_draining")? < u64::from(10 * FLOWS));
    Ok(())
}

#[test]
fn several_drain_at_once_with_other_cpus_ports_and_lists() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let ([one, other], [ipv4, ipv6]) = (two_cpus(), targets(&bed));
    let at = |port| (bed.server.ipv4(), port).into();
    let mut earlier = Vec::new();
    for (flags, port) in [
        (format!("--cpus {one}"), PORT),
        (format!("--cpus {one},{other} --listen 81"), 81),
        (
            format!("--cpus {other} --listen 82 --max-connections 9"),
            82,
        ),
    ] {
        let server = replace(&bed, &flags)?;
        let downloads = [at(port), at(port), ipv6].map(|target| Download::begin(&bed, target));
        earlier.push((server, downloads));
    }
    let mut newest = replace(&bed, &format!("--deny {}", spare_address(ipv4.ip(), 10)))?;
    let numbers: Vec<_> = earlier
        .iter()
        .map(|(server, _)| server.process.id())
        .collect();
    assert_eq!(draining(&bed)?, numbers);
    assert!(connect(&bed.client, at(81)).is_err());
    Peer::new(&bed)?.send_syn(&shunt_wire::FlowKey {
        local: spare_address(ipv4.ip(), 10).into(),
        ..flow_to(ipv4, 1)
    })?;
    eventually("the new list holds", || {
        Ok(total(&bed.server, "xdp/dropped_denied")? == 1)
    })?;

    // The one in the middle goes first, and a stop waits for the others.
    earlier.swap(0, 1);
    for (index, (server, downloads)) in earlier.into_iter().enumerate() {
        downloads
            .into_iter()
            .try_for_each(|download| download?.finish())?;
        assert_exits_well(server)?;
        if index == 0 {
            greet(&bed.client, ipv4)?;
            newest.process.signal(libc::SIGTERM)?;
        }
    }
    assert_exits_well(newest)?;
    assert_detaches(&bed)
}

#[test]
fn a_port_that_is_given_up_goes_back_to_the_kernel() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "--listen 81")?;
    let _new = replace(&bed, "")?;
    assert_exits_well(old)?;
    eventually("nothing drains", || Ok(draining(&bed)?.is_empty()))?;
    // The workers have answered that, so they have let go of the port too.
    total(&bed.server, "tcp/connections")?;
    http::assert_kernel_can_serve(&bed, (bed.server.ipv4(), 81).into())
}

#[test]
fn the_grace_ends_what_is_left() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "--shutdown-timeout 200ms")?;
    let download = Download::begin(&bed, targets(&bed)[0])?;
    let _new = replace(&bed, "")?;
    assert_exits_well(old)?;
    assert!(download.finish().is_err());
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn the_tools_and_the_host_follow_the_newest() -> Outcome {
    let (bed, flags) = (Testbed::new()?, "--metrics 0.0.0.0:9464 --user nobody");
    let old = replace(&bed, flags)?;
    let _download = Download::begin(&bed, targets(&bed)[0])?;
    let _new = replace(&bed, flags)?;
    old.process.wait_for_line("replaced", TIMEOUT)?;
    let mut idle = Connection::open(&bed.client, targets(&bed)[0])?;
    idle.greet()?;
    for _ in 0..5 {
        assert_eq!(fetch(&bed, "/readyz")?, "ok\n");
        assert!(fetch(&bed, "/metrics")?.contains("shunt_kernel_draining_processes 1\n"));
        output_of(&mut curl(
            &bed.server,
            ([127, 0, 0, 1], PORT).into(),
            "/plaintext",
        ))?;
    }
    assert_eq!(total(&bed.server, "http/requests")?, 6);
    let note = format!("earlier process {} still draining", old.process.id());
    assert!(output_of(&mut shunt(&bed.server, "stats"))?.contains(&note));
    Process::spawn(shunt(&bed.server, "conns"))?.wait_for_line(&note, TIMEOUT)?;
    Ok(())
}

/// The new process gets its frame channels, its queues and its sender one after the other. Here strace
/// holds it up after each, while a client's requests keep the old process replying.
#[test]
fn a_slow_hand_over_loses_no_frame() -> Outcome {
    let bed = Testbed::new()?;
    let old = replace(&bed, "")?;
    let mut client = connect(&bed.client, targets(&bed)[0])?;
    client.set_nodelay(true)?;
    let slowed = "strace -o /dev/null -e trace=write -e inject=write:delay_exit=40000";
    let flags = format!("--listen {PORT} --replace {LONG_TIMEOUTS}");
    let new = Process::spawn(serve_command(&bed, slowed, &flags))?;
    eventually("the new one is ready", || {
        client.write_all(REQUEST)?;
        Ok(new.output().contains("ready: "))
    })?;
    client.shutdown(std::net::Shutdown::Write)?;
    let mut replies = String::new();
    client.read_to_string(&mut replies)?;
    assert!(replies.ends_with(http::HELLO), "{replies:?}");
    // The reply after a lost one would have come out of order.
    assert_eq!(bed.client.kernel_counter("TcpExtTCPOFOQueue")?, 0);
    assert_exits_well(old)
}
