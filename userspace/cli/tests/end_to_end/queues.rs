//! Several queues and workers.

use shunt_testbed::{Testbed, output_of};

use crate::start_errors::assert_refused;
use crate::support::http::{Connection, HELLO};
use crate::support::server::*;

/// Makes the client send everything on one of its two queues, and so to that queue of the server.
fn send_on_queue(bed: &Testbed, queue: u32) -> Outcome {
    let script = format!(
        "cd /sys/class/net/client0/queues && echo 0 > tx-{}/xps_cpus && \
         sed -n 's/^Cpus_allowed:\\t//p' /proc/self/status > tx-{queue}/xps_cpus",
        1 - queue
    );
    output_of(bed.client.command("sh").args(["-c", &script]))?;
    Ok(())
}

/// The frames that each of the server's queues has sent to a socket.
pub fn redirected(bed: &Testbed) -> Outcome<Vec<u64>> {
    let statistics = bed.server.run("ethtool -S server0")?;
    let values = statistics
        .lines()
        .filter_map(|line| line.split_once("_xdp_redirect: "));
    Ok(values
        .map(|(_, value)| value.parse())
        .collect::<Result<_, _>>()?)
}

#[test]
fn four_queues_are_all_served_by_two_workers_or_by_one() -> Outcome {
    let [first, second] = two_cpus();
    for cpus in [format!("{first},{second}"), format!("{second}")] {
        let bed = Testbed::builder().queues(4).build()?;
        let _server = Server::start(&bed, &format!("--cpus {cpus}"))?;
        let open = |index: usize| Connection::open(&bed.client, targets(&bed)[index % 2]);
        let mut connections = (0..200).map(open).collect::<Result<Vec<_>, _>>()?;
        for _ in 0..3 {
            for connection in &mut connections {
                connection.request("/plaintext")?;
            }
            for connection in &mut connections {
                assert_eq!(connection.reply()?, HELLO.as_bytes());
            }
        }
        let redirected = redirected(&bed)?;
        assert!(
            redirected.len() == 4 && !redirected.contains(&0),
            "{redirected:?}"
        );
        assert_kernel_carried_no_tcp(&bed);
    }
    Ok(())
}

/// Enough connections that each queue gets some.
pub fn greet_from_many_ports(bed: &Testbed) -> Outcome {
    (0..32).try_for_each(|index| Connection::open(&bed.client, targets(bed)[index % 2])?.greet())
}

#[test]
fn a_queue_on_which_nothing_can_be_sent_is_served() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    bed.server.run("ethtool -L server0 rx 2 tx 1")?;
    let _server = Server::start(&bed, "")?;
    greet_from_many_ports(&bed)?;
    assert!(!redirected(&bed)?.contains(&0));
    Ok(())
}

#[test]
fn a_queue_that_is_added_is_served() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    bed.client.run("ethtool -L client0 tx 1")?;
    bed.server.run("ethtool -L server0 rx 1")?;
    let _server = Server::start(&bed, "")?;
    bed.server.run("ethtool -L server0 rx 2")?;
    bed.client.run("ethtool -L client0 tx 2")?;
    greet_from_many_ports(&bed)?;
    assert!(!redirected(&bed)?.contains(&0));
    Ok(())
}

#[test]
fn queues_that_ethtool_does_not_know_are_served() -> Outcome {
    let bed = Testbed::builder().queues(4).build()?;
    // With GRO a veth notes each frame's queue, as a NIC does.
    bed.server.set_offloads("gro on")?;
    bed.client.set_offloads("tso off")?;
    for line in [
        "ip address flush dev server0",
        "ip link set server0 down",
        "ip link set server0 name lower0 up",
        "ip link add server0 link lower0 numrxqueues 4 numtxqueues 4 type macvlan",
        "ip link set server0 up",
    ] {
        bed.server.run(line)?;
    }
    for address in bed.server.addresses() {
        bed.server.add_address(address)?;
    }
    assert!(bed.server.run("ethtool -l server0").is_err());
    for scope in ["all", "lower0"] {
        bed.server
            .set_sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0")?;
    }
    let command = serve_command(&bed, "", "--listen 80");
    assert_refused(command, "lower0 answers ARP", "lower0/arp_ignore=1");
    bed.server.set_sysctl("ipv4/conf/lower0/arp_ignore", "1")?;
    let [first, second] = two_cpus();
    let server = Server::start(&bed, &format!("--cpus {first},{second}"))?;
    assert!(
        server.ready_line.contains("2 workers"),
        "{}",
        server.ready_line
    );
    greet_from_many_ports(&bed)
}

#[test]
fn a_connection_that_changes_queue_is_handed_to_its_owner() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let [first, second] = two_cpus();
    let _server = Server::start(&bed, &format!("--cpus {first},{second}"))?;
    for (owner, target) in (0..).zip(targets(&bed)) {
        send_on_queue(&bed, owner)?;
        let mut connection = Connection::open(&bed.client, target)?;
        connection.greet()?;
        for queue in [1 - owner, owner, 1 - owner] {
            send_on_queue(&bed, queue)?;
            let before = redirected(&bed)?[queue as usize];
            connection.request("/bytes/300000")?;
            assert_eq!(connection.reply()?.len(), 300_000);
            connection.greet()?;
            assert!(
                redirected(&bed)?[queue as usize] > before,
                "queue {queue} was not used"
            );
        }
    }
    Ok(())
}

#[test]
fn each_worker_is_pinned_to_its_cpu() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let [first, second] = two_cpus();
    let server = Server::start(&bed, &format!("--cpus {first},{second}"))?;
    let mut pinned = Vec::new();
    for status in server.thread_statuses()? {
        let allowed = status
            .lines()
            .find_map(|line| line.strip_prefix("Cpus_allowed_list:\t"));
        pinned.extend(allowed.and_then(|list| list.parse::<usize>().ok()));
    }
    pinned.sort_unstable();
    assert_eq!(pinned, [first, second]);
    Ok(())
}
