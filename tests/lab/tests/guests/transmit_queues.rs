//! Sending on a NIC that is slower than the server, and that reports a frame as sent only later.

use shunt_lab::{Outcome, Server, download, eventually, ping, targets, with_shunt};
use shunt_testbed::{Driver, Kernel, Lab, Machine, Nic};

/// QEMU takes `burst` packets from the transmit ring every two milliseconds.
fn with_slow_link(burst: u32) -> Outcome<Lab> {
    let timer = format!("tx=timer,x-txtimer=2000000,x-txburst={burst}");
    let nic = Nic::new(Driver::VirtioNet).property(&timer);
    let lab = with_shunt(Kernel::V6_18, nic)?.boot()?;
    ping(&lab)?;
    Ok(lab)
}

#[test]
fn the_kernel_still_sends_while_downloads_fill_the_link() -> Outcome {
    let lab = with_slow_link(4)?;
    for flags in [
        "--copy-mode copy --segmentation-offload off",
        "--copy-mode copy",
        "--copy-mode zero-copy",
    ] {
        let server = Server::start(&lab, flags)?;
        let url = format!("http://{}/bytes/1000000000", targets(&lab)[0]);
        let mut load = lab
            .client
            .spawn(&format!("wrk -t 1 -c 4 -d 300s --timeout 300s {url}"))?;
        eventually("the link is full", || {
            Ok(server.stats()?.total("ring.tx_bytes") > 4 << 20)
        })?;
        // Each reply comes from the kernel, and the next is asked for only then.
        for _ in 0..5 {
            lab.client
                .run(&format!("ping -c 1 -W 15 {}", lab.server.ipv4()))?;
        }
        assert!(load.is_running(), "{}", load.output());
        drop(load);
        server.stop()?;
    }
    Ok(())
}

#[test]
fn bulk_data_leaves_in_large_segments_while_short_replies_keep_the_ring_busy() -> Outcome {
    let lab = with_slow_link(64)?;
    let server = Server::start(&lab, "--copy-mode copy")?;
    let [ipv4, ipv6] = targets(&lab);
    let _load = (lab.client).spawn(&format!("wrk -t 1 -c 16 -d 300s http://{ipv4}/plaintext"))?;
    eventually("the load arrives", || {
        Ok(server.stats()?.total("http.requests") > 100)
    })?;
    download(&lab, ipv6, 16 << 20)?;
    let stats = server.stats()?;
    // What the device was given whole, against the frames that it made of that.
    let cut = lab
        .server
        .run("cat /sys/class/net/server0/statistics/tx_packets")?;
    let packets = cut.trim().parse::<u64>()? - stats.total("http.requests");
    let frames = stats.total("ring.tx_frames") - stats.total("http.requests");
    assert!(
        3 * packets < frames,
        "{packets} packets for {frames} frames"
    );
    assert_eq!(lab.client.kernel_counter("TcpExtTCPOFOQueue")?, 0);
    Ok(())
}

#[test]
fn clients_are_reset_when_the_server_stops_during_a_pause() -> Outcome {
    let lab = with_slow_link(1)?;
    let mut server = Server::start(&lab, "--copy-mode copy --shutdown-timeout 1ms")?;
    let url = format!("http://{}/bytes/1000000000", targets(&lab)[0]);
    let _load = (lab.client).spawn(&format!("wrk -t 1 -c 4 -d 300s --timeout 300s {url}"))?;
    eventually("it pauses", || {
        Ok(server.stats()?.total("ring.tx_pauses") > 10)
    })?;
    server.process.signal(libc::SIGTERM)?;
    eventually("all are reset", || {
        Ok(lab.client.kernel_counter("TcpEstabResets")? >= 4)
    })
}
