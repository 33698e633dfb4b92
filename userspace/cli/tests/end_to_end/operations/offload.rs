//! Bulk data in large segments, and the ways back to ordinary frames.

use shunt_testbed::Testbed;

use super::{Scratch, capture, total};
use crate::support::http::{Connection, download, echo, greet};
use crate::support::server::*;

const MIB: usize = 1 << 20;

fn large_segments(bed: &Testbed) -> Outcome<u64> {
    total(&bed.server, "ring/tx_large_segments")
}

fn assert_nothing_overtook(bed: &Testbed) -> Outcome {
    assert_eq!(bed.client.kernel_counter("TcpExtTCPOFOQueue")?, 0);
    assert_eq!(bed.client.kernel_counter("TcpInCsumErrors")?, 0);
    Ok(())
}

#[test]
fn long_replies_leave_in_large_segments_and_in_order_without_privileges() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--user 65534")?;
    greet(&bed.client, targets(&bed)[0])?;
    assert_eq!(large_segments(&bed)?, 0);
    for target in targets(&bed) {
        let before = large_segments(&bed)?;
        download(&bed.client, target, 32 * MIB)?;
        assert!(large_segments(&bed)? > before + 100);

        let mut connection = Connection::open(&bed.client, target)?;
        let lengths = [10, 100_000, 3000, 1, 61_441, 5793, 300, 1_000_000];
        for length in lengths {
            connection.request(&format!("/bytes/{length}"))?;
        }
        for length in lengths {
            let pattern = (0..length).map(|index| (index % 251) as u8);
            assert!(connection.reply()?.into_iter().eq(pattern), "{length}");
        }
    }
    assert_nothing_overtook(&bed)?;
    for target in targets(&bed) {
        echo(&bed.client, target, 8 * MIB, "--data-binary @-")?;
    }
    assert_eq!(total(&bed.server, "ring/tx_large_segments_refused")?, 0);
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}

/// A bridge whose other port has no offloads does in software what a NIC would.
#[test]
fn the_frames_that_a_device_makes_have_good_checksums() -> Outcome {
    let bed = Testbed::new()?;
    bed.server.set_link("down")?;
    bed.server.run("ip address flush dev server0")?;
    bed.server.set_link("name lower0 up")?;
    let mac = bed.server.mac().map(|byte| format!("{byte:02x}")).join(":");
    for line in [
        &format!("ip link add server0 address {mac} up type bridge"),
        "ip link set lower0 master server0",
        "ethtool -K lower0 tx off",
    ] {
        bed.server.run(line)?;
    }
    bed.client.set_offloads("rx off")?;
    for address in bed.server.addresses() {
        bed.server.add_address(address)?;
    }
    bed.server.wait_for_carrier()?;
    bed.client.wait_for_carrier()?;
    let _server = Server::start(&bed, "")?;
    for target in targets(&bed) {
        let before = large_segments(&bed)?;
        download(&bed.client, target, 4 * MIB)?;
        assert!(large_segments(&bed)? > before);
    }
    assert_eq!(bed.client.kernel_counter("TcpInCsumErrors")?, 0);
    Ok(())
}

#[test]
fn the_counters_and_a_capture_have_the_frames_of_the_wire() -> Outcome {
    let (bed, file) = (Testbed::new()?, Scratch::new());
    let _server = Server::start(&bed, "")?;
    let running = capture::start(&bed, &format!("-w {file}"))?;
    download(&bed.client, targets(&bed)[0], MIB)?;
    eventually("it has closed", || {
        Ok(total(&bed.server, "tcp/connections")? == 0)
    })?;
    capture::finish(running)?;
    assert!(large_segments(&bed)? > 0);

    let fields = "-T fields -e frame.len -e tcp.len -e tcp.checksum.status";
    let listing = bed.client.run(&format!(
        "tshark -n -r {file} -o tcp.check_checksum:true -Y tcp.srcport=={PORT} {fields}"
    ))?;
    let column = |index| -> Vec<u64> {
        let cell = |line: &str| line.split('\t').nth(index)?.parse().ok();
        listing.lines().filter_map(cell).collect()
    };
    let (frames, texts, checksums) = (column(0), column(1), column(2));
    assert_eq!(frames.iter().max(), Some(&1514));
    assert_eq!(checksums, vec![1; frames.len()]);
    for (figure, captured) in [
        ("ring/tx_frames", frames.len() as u64),
        ("tcp/segments_out", frames.len() as u64),
        ("ring/tx_bytes", frames.iter().sum()),
        ("tcp/bytes_out", texts.iter().sum()),
    ] {
        assert_eq!(total(&bed.server, figure)?, captured, "{figure}");
    }
    Ok(())
}

#[test]
fn the_setting_or_a_device_without_tso_keeps_all_on_the_ring() -> Outcome {
    for (flags, change) in [
        ("--segmentation-offload off", "true"),
        ("", "ethtool -K server0 tso off"),
        ("", "ip link set server0 gso_max_segs 20"),
        ("", "ip link set server0 gso_max_size 30000"),
    ] {
        let bed = Testbed::new()?;
        bed.server.run(change)?;
        let _server = Server::start(&bed, flags)?;
        download(&bed.client, targets(&bed)[0], 4 * MIB)?;
        assert_eq!(large_segments(&bed)?, 0);
        assert_eq!(total(&bed.server, "ring/tx_large_segments_refused")?, 0);
    }
    Ok(())
}

#[test]
fn what_the_device_refuses_goes_by_the_ring_and_in_order() -> Outcome {
    let bed = Testbed::new()?;
    bed.server.set_offloads("tx-tcp6-segmentation off")?;
    let _server = Server::start(&bed, "")?;
    let [ipv4, ipv6] = targets(&bed);
    download(&bed.client, ipv4, MIB)?;
    let taken = large_segments(&bed)?;
    download(&bed.client, ipv6, 16 * MIB)?;
    assert_eq!(large_segments(&bed)?, taken);
    let refused = total(&bed.server, "ring/tx_large_segments_refused")?;
    assert!(taken > 0 && (1..30).contains(&refused), "{taken} {refused}");
    assert_nothing_overtook(&bed)
}
