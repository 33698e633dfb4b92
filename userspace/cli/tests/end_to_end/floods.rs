//! SYN cookies from the XDP program, their key, and the prefix lists.

use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use shunt_testbed::Testbed;
use shunt_wire::Flags;

use crate::operations::total;
use crate::start_errors::assert_refused;
use crate::support::http::{Connection, HELLO, assert_kernel_can_serve, greet};
use crate::support::peer::{Peer, REQUEST, flow_to, header_after};
use crate::support::server::*;

const SWITCHED_ON: &str = "the XDP program now answers SYNs";
const SWITCHED_OFF: &str = "the workers answer SYNs again";
const XDP_TX_WARNING: &str = "ethtool -K PEER gro on";
/// Four times the rate that counts as a flood.
const SYNS_PER_SECOND: f64 = 40_000.0;

/// Runs `work` under a flood of both families, from a few spare addresses of the test network.
fn under_flood(bed: &Testbed, work: impl FnOnce() -> Outcome + Send) -> Outcome {
    let (peer, done) = (Peer::new(bed)?, AtomicBool::new(false));
    thread::scope(|scope| {
        let flood = scope.spawn(|| {
            let (start, mut sent) = (Instant::now(), 0);
            while !done.load(Ordering::Relaxed) {
                while f64::from(sent) < start.elapsed().as_secs_f64() * SYNS_PER_SECOND
                    && !done.load(Ordering::Relaxed)
                {
                    let target = targets(bed)[sent as usize % 2];
                    // A full queue refuses a frame, which is a flood's luck.
                    let _ = peer.send_syn(&flow_to(target, sent % 200_000));
                    sent += 1;
                }
                thread::sleep(Duration::from_millis(1));
            }
        });
        let outcome = scope.spawn(work).join();
        done.store(true, Ordering::Relaxed);
        flood.join().unwrap();
        outcome.unwrap()
    })
}

/// Only the program can complete a handshake while the process is stopped.
fn assert_the_program_answers(bed: &Testbed, server: &mut Server) -> Outcome {
    let mut connections = Vec::new();
    server.while_stopped(|| {
        for target in targets(bed) {
            connections.push(Connection::open(&bed.client, target)?);
        }
        Ok(())
    })?;
    connections.iter_mut().try_for_each(Connection::greet)
}

fn assert_the_workers_answer(bed: &Testbed, server: &mut Server) -> Outcome {
    server.while_stopped(|| {
        let (target, limit) = (targets(bed)[0], Duration::from_millis(200));
        let attempt = (bed.client).enter(|| TcpStream::connect_timeout(&target, limit));
        assert!(attempt.is_err());
        Ok(())
    })?;
    (targets(bed).into_iter()).try_for_each(|target| greet(&bed.client, target))
}

#[test]
fn the_program_takes_over_in_a_flood_and_hands_back_after_it() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    bed.client.set_offloads("gro on")?;
    let mut server = Server::start(&bed, "")?;
    assert_the_workers_answer(&bed, &mut server)?;
    let mut older = Connection::open(&bed.client, targets(&bed)[0])?;
    under_flood(&bed, || {
        server.process.wait_for_line(SWITCHED_ON, TIMEOUT)?;
        assert_the_program_answers(&bed, &mut server)?;
        older.greet()
    })?;
    server.process.wait_for_line(SWITCHED_OFF, TIMEOUT)?;
    assert_the_workers_answer(&bed, &mut server)?;
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}

#[test]
fn the_workers_serve_through_a_flood_where_xdp_tx_would_be_lost() -> Outcome {
    let bed = Testbed::new()?;
    let server = Server::start(&bed, "--max-half-open 100")?;
    under_flood(&bed, || {
        server.process.wait_for_line(XDP_TX_WARNING, TIMEOUT)?;
        (targets(&bed).into_iter()).try_for_each(|target| greet(&bed.client, target))
    })?;
    assert!(!server.process.output().contains(SWITCHED_ON));
    Ok(())
}

#[test]
fn forced_cookies_follow_whether_the_peer_can_take_them() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = Server::start(&bed, "--xdp-cookies always")?;
    server.process.wait_for_line(XDP_TX_WARNING, TIMEOUT)?;
    assert_the_workers_answer(&bed, &mut server)?;

    bed.client.set_offloads("gro on")?;
    server.process.wait_for_line(SWITCHED_ON, TIMEOUT)?;
    assert_the_program_answers(&bed, &mut server)?;

    bed.client.set_offloads("gro off")?;
    (targets(&bed).into_iter()).try_for_each(|target| greet(&bed.client, target))
}

#[test]
fn forced_cookies_need_nothing_of_the_peer_in_generic_mode() -> Outcome {
    let bed = Testbed::new()?;
    let mut server = Server::start(&bed, "--xdp-cookies always --attach-mode generic")?;
    assert_the_program_answers(&bed, &mut server)
}

#[test]
fn a_segment_that_overtakes_the_first_after_the_programs_cookie_draws_no_reset() -> Outcome {
    let bed = Testbed::new()?;
    let server = Server::start(&bed, "--xdp-cookies always --attach-mode generic")?;
    (server.process).wait_for_line("the XDP program now answers", TIMEOUT)?;
    let peer = Peer::new(&bed)?;
    let syn_ack = peer.open(&flow_to(targets(&bed)[0], 0))?;
    let (first, mut second) = (header_after(&syn_ack), header_after(&syn_ack));
    second.seq += REQUEST.len() as u32;
    // As after a long trip. A worker that is held up in its turn would find a fresh echo too new.
    let stamps = second.timestamps.as_mut().ok_or("no timestamps")?;
    stamps.echo = stamps.echo.wrapping_sub(10_000);
    for header in [second, first] {
        peer.send(&peer.frame(&syn_ack.flow, &header, &[], REQUEST))?;
    }
    let reply = peer.receive(|reply| reply.flow == syn_ack.flow)?;
    assert!(reply.payload.ends_with(HELLO.as_bytes()));
    // Within a turn, a reset could have followed the reply.
    assert_eq!(total(&bed.server, "tcp/resets_out")?, 0);
    assert_eq!(total(&bed.server, "tcp/drop_bad_cookie")?, 1);
    Ok(())
}

fn key_file(name: &str, secret: &str, mode: u32) -> Outcome<String> {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.key"));
    fs::write(&path, secret)?;
    fs::set_permissions(&path, Permissions::from_mode(mode))?;
    Ok(format!("--cookie-key-file {}", path.display()))
}

/// All testbeds have the same addresses, like the hosts of a fleet.
#[test]
fn hosts_accept_each_others_cookies_only_with_the_same_key() -> Outcome {
    let first = Testbed::new()?;
    first.client.set_offloads("gro on")?;
    let key = key_file("first", "0123456789abcdef\n", 0o600)?;
    let _server = Server::start(&first, &format!("--xdp-cookies always {key}"))?;
    let issuer = Peer::new(&first)?;
    for (secret, shared) in [
        ("0123456789abcdef\r\n", true),
        ("0123456789abcdeF\n", false),
    ] {
        let second = Testbed::new()?;
        let _server = Server::start(&second, &key_file("second", secret, 0o400)?)?;
        let peer = Peer::new(&second)?;
        for target in targets(&first) {
            let mut syn_ack = issuer.open(&flow_to(target, 0))?;
            // With its timestamp a bad cookie is met with silence, which cannot be waited for.
            syn_ack.header.timestamps = None;
            peer.send(&peer.frame(&syn_ack.flow, &header_after(&syn_ack), &[], REQUEST))?;
            let reply = peer.receive(|reply| reply.flow == syn_ack.flow)?;
            assert_eq!(reply.payload.ends_with(HELLO.as_bytes()), shared);
            assert_eq!(reply.header.flags.has(Flags::RST), !shared);
        }
    }
    Ok(())
}

#[test]
fn an_unsafe_or_useless_key_file_is_refused() -> Outcome {
    let bed = Testbed::new()?;
    let refused = |flag: &str, cause, remedy| {
        let command = serve_command(&bed, "", &format!("--listen {PORT} {flag}"));
        assert_refused(command, cause, remedy);
    };
    let (good, blank, long) = ("x".repeat(16), "\n".repeat(20), "x".repeat(5000));
    for (secret, mode, cause, remedy) in [
        (&*good, 0o604, "others can read", "chmod 600"),
        (&*good, 0o640, "others can read", "chmod 600"),
        (&*good, 0o602, "change it", "chmod 600"),
        ("hunter2\n", 0o600, "too short", "16 random bytes"),
        (&*blank, 0o600, "too short", "16 random bytes"),
        (&*long, 0o600, "too long", "head -c 32"),
    ] {
        refused(&key_file("refused", secret, mode)?, cause, remedy);
    }
    refused(
        "--cookie-key-file /dev/zero",
        "not a plain file",
        "make one",
    );
    refused("--cookie-key-file missing.key", "cannot read", "make one");
    Ok(())
}

/// The SYNs take one queue in order, so an answer to the last shows that the others were judged.
fn sources_answered(bed: &Testbed, target: SocketAddr) -> Outcome<Vec<u32>> {
    let peer = Peer::new(bed)?;
    let numbers = [50, 51, 52, 53, 54, 55];
    let flows = numbers.map(|number| flow_to(target, (number - 50) * 50_000));
    flows.iter().try_for_each(|flow| peer.send_syn(flow))?;
    let mut answered = Vec::new();
    while !answered.contains(&55) {
        let reply = peer.receive(|reply| flows.contains(&reply.flow))?;
        let position = flows.iter().position(|flow| *flow == reply.flow);
        answered.extend(position.map(|position| numbers[position]));
    }
    answered.sort_unstable();
    answered.dedup();
    Ok(answered)
}

#[test]
fn the_longest_prefix_of_the_two_lists_decides() -> Outcome {
    // 52 to 55, and 53, in both families.
    let range = ["198.18.0.52/30", "2001:db8::34/126"];
    let single = ["198.18.0.53", "2001:db8::35"];
    let flags = |flag, prefixes: [&str; 2]| prefixes.map(|p| format!(" --{flag} {p}")).concat();
    for (flags, expected) in [
        (flags("deny", single), &[50, 51, 52, 54, 55][..]),
        (flags("allow", range), &[52, 53, 54, 55]),
        (
            flags("allow", range) + &flags("deny", single),
            &[52, 54, 55],
        ),
    ] {
        let bed = Testbed::new()?;
        let _server = Server::start(&bed, &flags)?;
        for target in targets(&bed) {
            assert_eq!(sources_answered(&bed, target)?, expected, "{flags}");
            assert_kernel_can_serve(&bed, SocketAddr::new(target.ip(), PORT + 1))?;
        }
    }
    let command = serve_command(&Testbed::new()?, "", "--listen 80 --deny 10.0.0.0/33");
    assert_refused(command, "not a prefix", "192.0.2.0/24");
    Ok(())
}

/// The manual warns of this, and it is the reason for the lists.
#[test]
fn the_hosts_firewall_never_sees_steered_traffic() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let received = || bed.server.kernel_counter("IpInReceives");
    let before = received()?;
    greet(&bed.client, targets(&bed)[0])?;
    assert_eq!(received()?, before);
    Ok(())
}
