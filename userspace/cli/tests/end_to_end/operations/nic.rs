//! Jumbo frames, and the settings for real NICs as far as a veth has them.

use std::thread;
use std::time::Duration;

use shunt_testbed::{Process, Testbed, output_of};
use shunt_wire::{Flags, Header};

use super::{Scratch, capture, shunt, total};
use crate::start_errors::assert_refused;
use crate::support::http::{download, echo, greet};
use crate::support::peer::{Peer, flow_to};
use crate::support::server::*;

#[test]
fn jumbo_frames_go_both_ways_intact() -> Outcome {
    for (flags, mode) in [
        ("", "native"),
        ("--frame-size 2048", "native"),
        ("--attach-mode generic", "generic"),
    ] {
        let (bed, file) = (
            Testbed::builder().mtu(9001).queues(2).build()?,
            Scratch::new(),
        );
        // Generic XDP would be handed segments of 64 KiB, as no wire can carry.
        bed.client.set_offloads("tx off")?;
        let server = Server::start(&bed, flags)?;
        assert!(server.ready_line.contains(mode), "{}", server.ready_line);
        let recording = capture::start(&bed, &format!("-w {file}"))?;
        echo(&bed.client, targets(&bed)[0], 1 << 20, "--data-binary @-")?;
        capture::finish(recording)?;
        let listing = capture::tcpdump(&file)?;
        for direction in ["198.18.0.1.8080 >", "> 198.18.0.1.8080"] {
            let full = |line: &str| line.contains(direction) && line.contains("length 8949");
            assert!(listing.lines().any(full), "{flags}: {listing}");
        }

        // Several times all the buffers.
        echo(&bed.client, targets(&bed)[1], 40 << 20, "--data-binary @-")?;
        for figure in [
            "ring/rx_frames_held",
            "tcp/drop_checksum",
            "tcp/drop_malformed",
        ] {
            assert_eq!(total(&bed.server, figure)?, 0, "{flags}: {figure}");
        }
        eventually("all buffers are back", || {
            Ok(total(&bed.server, "ring/tx_frames_in_flight")? == 0)
        })?;
    }
    Ok(())
}

#[test]
fn busy_polling_and_large_frames_serve() -> Outcome {
    let bed = Testbed::new()?;
    let server = Server::start(&bed, "--busy-poll --frame-size 4KiB --copy-mode copy")?;
    download(&bed.client, targets(&bed)[0], 4 << 20)?;
    // Whether a veth has a NAPI ID depends on the kernel. The server must say which is the case.
    eventually("busy polling works, or is said not to", || {
        let warned = server
            .process
            .output()
            .contains("busy polling does nothing on 1 of 1");
        Ok(warned != (total(&bed.server, "ring/busy_polled_queues")? == 1))
    })
}

/// A veth refuses native XDP while its peer's MTU is too large, which cannot be seen from our end.
#[test]
fn an_unforeseen_fall_back_to_generic_mode_receives_merged_frames() -> Outcome {
    let bed = Testbed::new()?;
    bed.client.set_link("mtu 9000")?;
    let upload = || echo(&bed.client, targets(&bed)[0], 4 << 20, "--data-binary @-");
    let server = Server::start(&bed, "")?;
    assert!(
        server.ready_line.contains("generic XDP"),
        "{}",
        server.ready_line
    );
    upload()?;
    let _replacement = Server::start(&bed, "--replace")?;
    upload()?;
    assert_eq!(total(&bed.server, "ring/rx_dropped")?, 0);
    let [bytes, frames] =
        ["bytes", "frames"].map(|it| total(&bed.server, &format!("ring/rx_{it}")));
    assert!(bytes? > 1514 * frames? / 2);
    Ok(())
}

#[test]
fn syns_that_are_all_dropped_are_reported_once_and_the_server_stays_ready() -> Outcome {
    let bed = Testbed::new()?;
    let server = Server::start(&bed, "--metrics 127.0.0.1:9100")?;
    let (peer, target) = (Peer::new(&bed)?, targets(&bed)[0]);
    let header = Header {
        flags: Flags::SYN,
        ..Header::default()
    };
    let mut damaged = peer.frame(&flow_to(target, 0), &header, &[], &[]);
    damaged[40] ^= 1;
    let is_reported = || Outcome::Ok(total(&bed.server, "xdp/all_syns_lost")? == 1);
    for _ in 0..2 {
        eventually("the loss is reported", || {
            peer.send(&damaged)?;
            thread::sleep(Duration::from_millis(100));
            is_reported()
        })?;
        let stats = output_of(&mut shunt(&bed.server, "stats"))?;
        assert!(
            stats.contains("warning: all recent SYNs were lost as tcp.drop_checksum"),
            "{stats}"
        );
        bed.server.run("curl -sf http://127.0.0.1:9100/readyz")?;
        greet(&bed.client, target)?;
        eventually("the report ends", || Ok(!is_reported()?))?;
    }
    let log = server.process.output();
    assert_eq!(log.matches("turn checksum offload off").count(), 1, "{log}");
    Ok(())
}

#[test]
fn zero_copy_is_refused_where_the_driver_has_none() -> Outcome {
    let bed = Testbed::new()?;
    let command = serve_command(&bed, "", "--listen 80 --copy-mode zero-copy");
    assert_refused(command, "cannot do zero-copy", "use copy mode");
    Ok(())
}

#[test]
fn ready_waits_for_carrier() -> Outcome {
    let bed = Testbed::new()?;
    bed.client.set_link("down")?;
    eventually("carrier is lost", || {
        Ok(bed.server.describe_link()?.contains("NO-CARRIER"))
    })?;
    let server = Process::spawn(serve_command(&bed, "", "--listen 8080"))?;
    server.wait_for_line("waiting for carrier", TIMEOUT)?;
    assert_eq!(total(&bed.server, "http/requests")?, 0);
    assert!(!server.output().contains("ready:"));
    bed.client.set_link("up")?;
    server.wait_for_line("ready:", TIMEOUT)?;
    greet(&bed.client, targets(&bed)[0])
}
