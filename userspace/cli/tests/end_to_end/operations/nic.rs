//! Jumbo frames, and the settings for real NICs as far as a veth has them.

use shunt_testbed::{Process, Testbed};

use super::{Scratch, capture, total};
use crate::start_errors::assert_refused;
use crate::support::http::{download, echo, greet};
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
    let _server = Server::start(&bed, "--busy-poll --frame-size 4KiB --copy-mode copy")?;
    download(&bed.client, targets(&bed)[0], 4 << 20)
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
    server.wait_for_line("waiting for carrier", PATIENCE)?;
    assert_eq!(total(&bed.server, "http/requests")?, 0);
    assert!(!server.output().contains("ready:"));
    bed.client.set_link("up")?;
    server.wait_for_line("ready:", PATIENCE)?;
    greet(&bed.client, targets(&bed)[0])
}
