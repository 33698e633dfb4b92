//! `--copy-mode zero-copy`. Stopping a server checks that the host answers and every frame is back.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::{fs, mem};

use serde_json::Value;
use shunt_lab::{
    HELLO, Outcome, PORT, Server, TIMEOUT, download, echo, eventually, greet, ping, serves,
    targets, wrk,
};
use shunt_testbed::{Footprint, Lab, Machine, unnoticed};

use crate::modes::assert_large_segments_serve;

pub fn kernel_shows_zero_copy(lab: &Lab) -> Outcome<bool> {
    let sockets = lab.server.run("ss --xdp --extended")?;
    Ok(sockets.contains("zc:1") && !sockets.contains("zc:0"))
}

fn is_igb(lab: &Lab) -> Outcome<bool> {
    Ok(lab
        .server
        .run("ethtool -i server0")?
        .contains("driver: igb"))
}

pub fn start<'a>(lab: &'a Lab, flags: &str) -> Outcome<Server<'a>> {
    let server = Server::start(lab, &format!("--copy-mode zero-copy {flags}"))?;
    assert!(server.ready_line.contains("native XDP, zero-copy mode"));
    assert!(kernel_shows_zero_copy(lab)?);
    Ok(server)
}

pub fn stop(server: Server) -> Outcome {
    assert_eq!(server.stats()?.0["copy_mode"], "zero-copy");
    server.stop()
}

fn serves_curl_and_wrk(lab: &Lab, flags: &str, workers: usize) -> Outcome {
    let kernels_segments = lab.server.kernel_counter("TcpInSegs")?;
    let server = start(lab, flags)?;
    serves(lab)?;
    // More frames than a queue has, so that each must have been used again.
    echo(lab, targets(lab)[0], 16 << 20)?;
    targets(lab)
        .into_iter()
        .try_for_each(|target| wrk(lab, target, 1000))?;
    server.assert_every_worker_received()?;
    assert_eq!(
        server.stats()?.of_each_worker("ring.rx_frames").len(),
        workers
    );
    assert_eq!(lab.server.kernel_counter("TcpInSegs")?, kernels_segments);
    stop(server)
}

/// Changes the NIC, which may reset it, and waits until the host can be reached again.
fn reconfigure(lab: &Lab, line: &str) -> Outcome {
    lab.server.run(line)?;
    lab.server.wait_for_carrier()?;
    ping(lab)
}

pub fn on_one_queue(lab: &Lab, check: impl FnOnce() -> Outcome) -> Outcome {
    reconfigure(lab, "ethtool -L server0 combined 1")?;
    check()?;
    lab.server.wait_for_carrier()?;
    reconfigure(lab, "ethtool -L server0 combined 2")
}

pub fn serves_on_one_queue(lab: &Lab) -> Outcome {
    on_one_queue(lab, || serves_curl_and_wrk(lab, "", 1))
}

pub fn serves_on_two_queues(lab: &Lab) -> Outcome {
    serves_curl_and_wrk(lab, "", 2)
}

pub fn sends_large_segments(lab: &Lab) -> Outcome {
    let server = start(lab, "--segmentation-offload on")?;
    assert_large_segments_serve(lab, &server)?;
    stop(server)
}

/// With the NIC as it comes, and with interrupts deferred as the manual advises.
pub fn serves_with_busy_polling(lab: &Lab) -> Outcome {
    for (deferrals, nanoseconds) in [("2", "200000"), ("0", "0")] {
        let set = |name, value| {
            lab.server
                .write_file(&format!("/sys/class/net/server0/{name}"), value)
        };
        set("napi_defer_hard_irqs", deferrals)?;
        set("gro_flush_timeout", nanoseconds)?;
        let server = start(lab, "--busy-poll")?;
        let polled = || lab.server.kernel_counter("TcpExtBusyPollRxPackets");
        let before = polled()?;
        serves(lab)?;
        wrk(lab, targets(lab)[0], 1000)?;
        assert_eq!(server.stats()?.total("ring.busy_polled_queues"), 2);
        assert!(polled()? > before);
        stop(server)?;
    }
    Ok(())
}

pub fn serves_through_xdp_cookies(lab: &Lab) -> Outcome {
    let server = start(lab, "--xdp-cookies always")?;
    serves(lab)?;
    wrk(lab, targets(lab)[0], 1000)?;
    let stats = server.stats()?;
    assert!(stats.total("xdp.syns") > 6);
    if is_igb(lab)? {
        assert_eq!(stats.total("xdp.cookies_sent"), stats.total("xdp.syns"));
    } else {
        // In zero-copy, virtio-net drops what the program sends back.
        assert_eq!(stats.total("xdp.cookies_sent"), 0);
        server
            .process
            .wait_for_line("the workers answer SYNs", TIMEOUT)?;
    }
    stop(server)
}

pub fn kicks_about_once_a_batch(lab: &Lab) -> Outcome {
    let server = start(lab, "")?;
    wrk(lab, targets(lab)[0], 10_000)?;
    let stats = server.stats()?;
    let [kicks, batches, frames] =
        ["ring.tx_kicks", "ring.rx_batches", "ring.tx_frames"].map(|name| stats.total(name));
    assert!(
        kicks <= 2 * batches && kicks <= frames,
        "{kicks} kicks for {frames} frames in {batches} batches"
    );
    stop(server)
}

/// It answers every request on port 8080.
pub fn start_nginx_on_client(lab: &Lab) -> Outcome<impl Sized> {
    let directory = tempfile::tempdir()?;
    let paths = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"];
    let paths = paths.map(|name| format!("{name}_temp_path .;")).concat();
    let configuration = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr notice; events {{}}
        http {{ {paths} access_log off; keepalive_requests 1000000;
            server {{ listen 8080; listen [::]:8080; return 200 '{HELLO}'; }} }}"
    );
    fs::write(directory.path().join("nginx.conf"), configuration)?;
    let prefix = directory.path().display();
    let nginx = lab
        .client
        .spawn(&format!("nginx -c nginx.conf -p {prefix}"))?;
    nginx.wait_for_line("using the", TIMEOUT)?;
    Ok((nginx, directory))
}

pub fn carries_the_load_generator(lab: &Lab) -> Outcome {
    let _nginx = start_nginx_on_client(lab)?;
    for host in [
        lab.client.ipv4().to_string(),
        format!("[{}]", lab.client.ipv6()),
    ] {
        let flags = "--iface server0 -c 16 -d 3s --timeout 60s --json";
        let load = format!("shunt-bench load {flags} http://{host}:8080/ >/tmp/report");
        let mut load = lab.server.spawn_words(&["sh", "-c", &load])?;
        eventually("the generator's sockets are zero-copy", || {
            assert!(load.is_running(), "not in zero-copy: {}", load.output());
            kernel_shows_zero_copy(lab)
        })?;
        assert!(load.wait(TIMEOUT)?.success(), "{}", load.output());
        let report: Value = serde_json::from_str(&lab.server.run("cat /tmp/report")?)?;
        assert!(report["requests"].as_u64() > Some(0), "{report:#}");
        let errors = report["errors"]
            .as_object()
            .ok_or("no errors in the report")?;
        assert!(errors.values().all(|count| *count == 0), "{report:#}");
        ping(lab)?;
    }
    Ok(())
}

/// Runs `disturb` in the middle of a download, which must then finish with every byte right.
pub fn during_a_download(lab: &Lab, disturb: impl FnOnce() -> Outcome) -> Outcome {
    const LENGTH: usize = 8 << 20;
    let mut stream = lab
        .client
        .enter(|| TcpStream::connect_timeout(&targets(lab)[0], TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    write!(
        stream,
        "GET /bytes/{LENGTH} HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n"
    )?;
    let mut reply = vec![0; 256 << 10];
    stream.read_exact(&mut reply)?;
    disturb()?;
    stream.read_to_end(&mut reply)?;

    let head = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n");
    let body = &reply[head.ok_or("no head")? + 4..];
    assert_eq!(body.len(), LENGTH);
    assert!(
        body.iter()
            .enumerate()
            .all(|(index, byte)| usize::from(*byte) == index % 251)
    );
    Ok(())
}

/// A client that waits out a NIC's reset is not taken for a stalled one.
pub const LONG_TIMEOUTS: &str = "--stall-timeout 120s";

pub fn outlasts_a_link_flap(lab: &Lab) -> Outcome {
    let server = start(lab, LONG_TIMEOUTS)?;
    during_a_download(lab, || {
        lab.server.monitor().set_link("server0", false)?;
        eventually("the carrier is lost", || {
            Ok(lab.server.describe_link()?.contains("NO-CARRIER"))
        })?;
        lab.server.monitor().set_link("server0", true)?;
        Ok(lab.server.wait_for_carrier()?)
    })?;
    serves(lab)?;
    server.assert_sound()?;

    // Without this the interface would lose its IPv6 address.
    lab.server
        .set_sysctl("ipv6/conf/server0/keep_addr_on_down", "1")?;
    during_a_download(lab, || {
        lab.server.set_link("down")?;
        reconfigure(lab, "ip link set server0 up")
    })?;
    serves(lab)?;
    stop(server)
}

pub fn outlasts_a_change_of_mtu(lab: &Lab) -> Outcome {
    let server = start(lab, LONG_TIMEOUTS)?;
    for mtu in [1300, 1500] {
        during_a_download(lab, || {
            lab.client.set_link(&format!("mtu {mtu}"))?;
            reconfigure(lab, &format!("ip link set server0 mtu {mtu}"))
        })?;
        serves(lab)?;
        server.assert_sound()?;
    }
    stop(server)
}

pub fn outlasts_a_change_of_ring_size(lab: &Lab) -> Outcome {
    let server = start(lab, LONG_TIMEOUTS)?;
    // Both NICs start with 256. igb's largest ring would take every frame of a default queue.
    for size in if is_igb(lab)? {
        [4096, 256]
    } else {
        [128, 256]
    } {
        during_a_download(lab, || {
            reconfigure(lab, &format!("ethtool -G server0 rx {size} tx {size}"))
        })?;
        serves(lab)?;
        server.assert_sound()?;
    }
    stop(server)
}

pub fn restarts_after_sigkill(lab: &Lab) -> Outcome {
    let mut server = start(lab, "")?;
    let target = targets(lab)[0];
    let load = lab
        .client
        .spawn(&format!("wrk -t 1 -c 16 -d 60s http://{target}/plaintext"))?;
    eventually("the load arrives", || {
        Ok(server.stats()?.total("http.requests") > 100)
    })?;
    server.process.signal(libc::SIGKILL)?;
    server.process.wait(TIMEOUT)?;
    drop(load);

    // At once, as a service manager would, while the kernel may still hold the old sockets.
    let mut server = start(lab, "")?;
    serves(lab)?;
    server.assert_sound()?;
    server.process.signal(libc::SIGKILL)?;
    server.process.wait(TIMEOUT)?;
    ping(lab)?;
    eventually("the program is gone", || {
        Ok(!lab.server.has_xdp_program()?)
    })?;

    let server = start(lab, "")?;
    greet(lab, target)?;
    stop(server)
}

pub fn is_replaced_under_load(lab: &Lab) -> Outcome {
    let carrier_changes = || lab.server.run("cat /sys/class/net/server0/carrier_changes");
    let flags = "--replace --shutdown-timeout 1h";
    let mut newest = start(lab, flags)?;
    let first = Footprint::of(&*lab.server, &newest.process)?;
    serves(lab)?;
    let before = carrier_changes()?;
    let mut replace = || {
        let mut old = mem::replace(&mut newest, start(lab, flags)?);
        assert!(old.process.wait(TIMEOUT)?.success());
        Outcome::Ok(())
    };
    let [ipv4, ipv6] = targets(lab);
    unnoticed(
        &lab.client,
        &format!("http://{ipv4}/plaintext"),
        || download(lab, ipv6, 8 << 20),
        || (0..3).try_for_each(|_| replace()),
    )?;
    // One more, which like the first has had no load.
    replace()?;
    first.wait_for_no_more_in(&*lab.server, &newest.process, TIMEOUT)?;
    assert_eq!(carrier_changes()?, before);
    newest.count_frames_from_now()?;
    let other_mode =
        format!("shunt serve --iface server0 --listen {PORT} --replace --copy-mode copy");
    let refusal = lab.server.run(&other_mode).err().ok_or("it started")?;
    assert!(
        refusal.to_string().contains("`copy-mode` cannot change"),
        "{refusal}"
    );
    // More frames than a queue has, so that each must have been used again.
    echo(lab, targets(lab)[0], 16 << 20)?;
    stop(newest)
}
