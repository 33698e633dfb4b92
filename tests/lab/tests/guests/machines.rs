//! What a namespace cannot show: NUMA nodes, huge pages, RSS, and the limits of older kernels.

use std::net::SocketAddr;

use serde_json::Value;
use shunt_lab::{
    Outcome, Server, Stats, TIMEOUT, eventually, ping, refusal, serves, targets, with_shunt, wrk,
};
use shunt_testbed::{Driver, Kernel, Nic};

use crate::zero_copy::start_nginx_on_client;

/// Each CPU is a node. The first worker is on the second CPU, so that no default gives this order.
const CPUS: [u32; 2] = [1, 0];

fn frames_are_on_their_workers_nodes(kernel: Kernel, mtu: u16, flags: &str) -> Outcome {
    let nic = Nic::new(Driver::VirtioNet).queues(2).mtu(mtu);
    let lab = with_shunt(kernel, nic.without_iommu_platform())?
        .numa()
        .boot()?;
    lab.server.write_file("/proc/sys/vm/nr_hugepages", "64")?;
    let server = Server::start(&lab, &format!("--attach-mode native --cpus 1,0 {flags}"))?;
    assert!(
        server
            .ready_line
            .contains("native XDP, copy mode, 2 workers")
    );
    serves(&lab)?;
    wrk(&lab, targets(&lab)[0], 100)?;
    server.assert_every_worker_received()?;

    let maps = lab
        .server
        .run(&format!("cat /proc/{}/numa_maps", server.process.id()))?;
    for (queue, node) in CPUS.into_iter().enumerate() {
        let name = format!("shunt-frames-q{queue}");
        let line = maps.lines().find(|line| line.contains(&name));
        let line = line.ok_or_else(|| format!("no {name} in {maps}"))?;
        let is_on = |node| line.contains(&format!(" N{node}="));
        assert!(is_on(node) && !is_on(1 - node), "queue {queue}: {line}");
        let is_huge = line.contains("kernelpagesize_kB=2048");
        assert_eq!(is_huge, flags.contains("--huge-pages"), "{line}");
    }
    server.stop()
}

#[test]
fn frames_are_on_their_workers_nodes_on_6_1() -> Outcome {
    frames_are_on_their_workers_nodes(Kernel::V6_1, 1500, "")
}

#[test]
fn jumbo_frames_are_served_from_huge_pages_on_6_12() -> Outcome {
    frames_are_on_their_workers_nodes(Kernel::V6_12, 9001, "--huge-pages --busy-poll")
}

#[test]
fn jumbo_frames_are_refused_with_the_remedy_on_6_1() -> Outcome {
    let lab = with_shunt(Kernel::V6_1, Nic::new(Driver::VirtioNet).mtu(9001))?.boot()?;
    let mut doctor = lab.server.spawn("shunt doctor --iface server0")?;
    assert_eq!(doctor.wait(TIMEOUT)?.code(), Some(1));
    assert!(doctor.wait_for_line(" mtu ", TIMEOUT)?.starts_with("FAIL"));

    let complaint = refusal(&lab, "")?;
    for part in ["MTU of 9001", "Linux 6.6", "ip link set server0 mtu 3000"] {
        assert!(complaint.contains(part), "{complaint}");
    }
    Ok(())
}

#[test]
fn zero_copy_on_virtio_without_iommu_platform_is_refused_with_the_remedy() -> Outcome {
    let nic = Nic::new(Driver::VirtioNet).without_iommu_platform();
    let lab = with_shunt(Kernel::V6_18, nic)?.boot()?;
    let complaint = refusal(&lab, "--copy-mode zero-copy")?;
    assert!(complaint.contains("iommu_platform"), "{complaint}");

    let server = Server::start(&lab, "")?;
    assert!(server.ready_line.contains("native XDP, copy mode"));
    serves(&lab)?;
    server.stop()
}

#[test]
fn a_quota_of_one_cpu_gets_one_worker_for_two_queues() -> Outcome {
    let lab = with_shunt(Kernel::V6_18, Nic::new(Driver::Igb).queues(2))?.boot()?;
    let script = "mount -t cgroup2 none /sys/fs/cgroup && cd /sys/fs/cgroup
        echo +cpu >cgroup.subtree_control && mkdir limited && echo 100000 >limited/cpu.max
        echo $$ >limited/cgroup.procs && exec shunt serve --iface server0 --listen 8080";
    let server = lab.server.spawn_words(&["sh", "-c", script])?;
    let ready = server.wait_for_line("ready: ", TIMEOUT)?;
    assert!(ready.contains("1 worker on"), "{ready}");
    wrk(&lab, targets(&lab)[0], 100)
}

#[test]
fn merged_frames_that_cannot_be_turned_off_are_refused_with_the_remedy_on_6_1() -> Outcome {
    let nic = Nic::new(Driver::VirtioNet).with_fixed_offloads();
    let complaint = refusal(&with_shunt(Kernel::V6_1, nic)?.boot()?, "")?;
    for part in ["guest_tso4=off", "Linux 6.6"] {
        assert!(complaint.contains(part), "{complaint}");
    }
    Ok(())
}

#[test]
fn workers_follow_the_rss_table() -> Outcome {
    let lab = with_shunt(Kernel::V6_18, Nic::new(Driver::Igb).queues(2))?.boot()?;
    lab.server.run("ethtool -X server0 equal 1")?;
    let report = lab.server.run("shunt doctor --iface server0 --cpus 0,1")?;
    assert!(
        report.contains("sudo ethtool -X server0 equal 2"),
        "{report}"
    );
    let server = Server::start(&lab, "")?;
    assert!(
        server.ready_line.contains("1 worker on"),
        "{}",
        server.ready_line
    );
    serves(&lab)?;
    server.stop()
}

/// On 6.18 igb does not show its key, and on later kernels it does.
#[test]
fn replies_to_outgoing_connections_arrive_on_their_workers_queues() -> Outcome {
    for kernel in [Kernel::V6_18, Kernel::Newest] {
        let lab = with_shunt(kernel, Nic::new(Driver::Igb).queues(2))?.boot()?;
        let _nginx = start_nginx_on_client(&lab)?;
        for target in lab.client.addresses() {
            let url = format!("http://{}/", SocketAddr::new(target, 8080));
            let line =
                format!("shunt-bench load --iface server0 -c 64 -d 300s --timeout 60s {url}");
            let (mut load, mut stats) = (lab.server.spawn(&line)?, Stats(Value::Null));
            eventually("both workers have replies", || {
                let Ok(json) = lab.server.run("shunt stats --iface server0 --json") else {
                    return Ok(false);
                };
                stats = Stats(serde_json::from_str(&json)?);
                let frames = stats.of_each_worker("ring.rx_frames");
                Ok(frames.len() == 2 && frames.iter().all(|frames| *frames > 1000))
            })?;
            assert_eq!(stats.total("worker.handoffs_sent"), 0, "{kernel} {target}");
            load.signal(libc::SIGINT)?;
            load.wait(TIMEOUT)?;
            ping(&lab)?;
        }
    }
    Ok(())
}
