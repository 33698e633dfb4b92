//! Bonds and VLANs, which need a kernel with both.

use shunt_lab::{
    Outcome, PORT, Server, eventually, greet, ping, refusal, serves, targets, with_shunt, wrk,
};
use shunt_testbed::{Driver, Kernel, Lab, LabBuilder, Nic};

use crate::modes::assert_large_segments_serve;
use crate::zero_copy::{LONG_TIMEOUTS, during_a_download, kernel_shows_zero_copy};

fn ip(lab: &Lab, lines: &[&str]) -> Outcome {
    lines
        .iter()
        .try_for_each(|line| Ok(lab.server.run(&format!("ip {line}")).map(drop)?))
}

fn two_nics(kernel: Kernel) -> Outcome<LabBuilder> {
    let nic = || Nic::new(Driver::Igb).queues(2);
    Ok(with_shunt(kernel, nic())?.nic(nic()).program("ss"))
}

fn give_addresses_to(lab: &Lab, interface: &str) -> Outcome {
    ip(
        lab,
        &[
            &format!("link set {interface} up"),
            &format!("address add 198.18.0.1/16 dev {interface}"),
            &format!("address add 2001:db8::1/64 dev {interface} nodad"),
        ],
    )?;
    ping(lab)
}

fn enslave(lab: &Lab, member: &str) -> Outcome {
    ip(
        lab,
        &[
            &format!("link set {member} down"),
            &format!("link set {member} master bond0"),
        ],
    )
}

fn make_bond(lab: &Lab, settings: &str) -> Outcome {
    // Loading the module makes bond0.
    lab.server.run("modprobe bonding")?;
    ip(
        lab,
        &[
            "address flush dev server0",
            &format!("link set bond0 type bond {settings}"),
        ],
    )?;
    ["server0", "server1"]
        .into_iter()
        .try_for_each(|member| enslave(lab, member))?;
    ip(lab, &["link set bond0 up"])
}

fn bond_state(lab: &Lab) -> Outcome<String> {
    Ok(lab.server.run("cat /proc/net/bonding/bond0")?)
}

fn until_both_members_are_up(lab: &Lab) -> Outcome {
    eventually("the bond and its members are up", || {
        Ok(bond_state(lab)?.matches("MII Status: up").count() == 3)
    })
}

fn until_active(lab: &Lab, member: &str) -> Outcome {
    eventually(member, || {
        Ok(bond_state(lab)?.contains(&format!("Currently Active Slave: {member}")))
    })
}

fn active_backup(kernel: Kernel, monitoring: &str, mode: &str) -> Outcome {
    let lab = two_nics(kernel)?.boot()?;
    make_bond(
        &lab,
        &format!("mode active-backup primary server0 {monitoring}"),
    )?;
    give_addresses_to(&lab, "bond0")?;
    assert!(refusal(&lab, "")?.contains("--iface bond0"));

    let server = Server::start_on(&lab, "bond0", LONG_TIMEOUTS)?;
    assert!(
        server
            .ready_line
            .contains(&format!("native XDP, {mode} mode, 2 workers"))
    );
    until_both_members_are_up(&lab)?;
    until_active(&lab, "server0")?;
    serves(&lab)?;
    for (is_plugged_in, active) in [(false, "server1"), (true, "server0")] {
        during_a_download(&lab, || {
            lab.server.monitor().set_link("server0", is_plugged_in)?;
            until_active(&lab, active)
        })?;
    }
    during_a_download(&lab, || {
        ip(&lab, &["link set server0 nomaster"])?;
        server
            .process
            .wait_for_line("server0 no longer carries", shunt_lab::TIMEOUT)?;
        assert!(!lab.server.has_xdp_program()?);
        enslave(&lab, "server0")?;
        server
            .process
            .wait_for_line("server0 now carries", shunt_lab::TIMEOUT)?;
        until_active(&lab, "server0")
    })?;
    wrk(&lab, targets(&lab)[0], 500)?;
    assert_eq!(kernel_shows_zero_copy(&lab)?, mode == "zero-copy");
    assert_eq!(lab.server.kernel_counter("TcpInSegs")?, 0);
    server.stop()
}

#[test]
fn active_backup_in_zero_copy() -> Outcome {
    active_backup(Kernel::V6_18, "miimon 100", "zero-copy")
}

#[test]
fn active_backup_with_arp_monitoring_on_6_1() -> Outcome {
    active_backup(
        Kernel::V6_1,
        "arp_interval 1000 arp_ip_target 198.18.0.2",
        "copy",
    )
}

/// This kernel may have neither bonds nor VLANs, so the switch is a namespace in the guest. Its
/// `server2` and `server3` are cabled to `server0` and `server1`, and its `server4` to the client.
fn with_switch(kernel: Kernel) -> Outcome<Lab> {
    let port = || Nic::new(Driver::VirtioNet).property("speed=1000,duplex=full");
    let lab = two_nics(kernel)?
        .nic(port())
        .nic(port())
        .nic(port())
        .boot()?;
    for cable in 0..2 {
        lab.client.run(&format!(
            "ip link add cable{cable} up type bridge mcast_snooping 0 ageing_time 0"
        ))?;
        lab.client
            .set_sysctl(&format!("ipv6/conf/cable{cable}/disable_ipv6"), "1")?;
        for tap in [cable, cable + 2] {
            lab.client
                .run(&format!("ip link set tap{tap} master cable{cable}"))?;
            // Lets LACP through.
            lab.client.run(&format!(
                "ip link set tap{tap} type bridge_slave group_fwd_mask 4"
            ))?;
        }
    }
    ip(
        &lab,
        &[
            "netns add switch",
            "link set server2 netns switch",
            "link set server3 netns switch",
            "link set server4 netns switch",
            "-n switch link add access up type bridge mcast_snooping 0",
            "-n switch link set server4 up master access",
        ],
    )?;
    Ok(lab)
}

/// Makes the VLAN on both sides, and puts the client in it.
fn join_vlan(lab: &Lab, id: u16, ours: &str, trunk: &str) -> Outcome {
    ip(
        lab,
        &[
            &format!("link add vlan{id} link {ours} type vlan id {id}"),
            &format!("-n switch link add vlan{id} link {trunk} up master access type vlan id {id}"),
        ],
    )?;
    give_addresses_to(lab, &format!("vlan{id}"))
}

#[test]
fn a_vlan_on_an_lacp_bond() -> Outcome {
    const LACP: &str = "mode 802.3ad miimon 100 lacp_rate fast xmit_hash_policy layer3+4";
    let lab = with_switch(Kernel::Newest)?;
    ip(
        &lab,
        &[
            &format!("-n switch link add trunk up type bond {LACP}"),
            "-n switch link set server2 master trunk",
            "-n switch link set server3 master trunk",
        ],
    )?;
    make_bond(&lab, LACP)?;
    join_vlan(&lab, 100, "bond0", "trunk")?;
    // Collecting and distributing, on both ends of both cables.
    let is_aggregated = || Ok(bond_state(&lab)?.matches("port state: 63").count() == 4);
    let server = Server::start_on(&lab, "vlan100", LONG_TIMEOUTS)?;
    assert!(
        server
            .ready_line
            .contains("native XDP, zero-copy mode, 2 workers")
    );
    eventually("LACP has settled", is_aggregated)?;
    serves(&lab)?;
    wrk(&lab, targets(&lab)[0], 500)?;
    server.assert_every_worker_received()?;

    let plug = |cable: [&str; 2], is_in| {
        cable
            .iter()
            .try_for_each(|end| lab.server.monitor().set_link(end, is_in))
    };
    for cable in [["server0", "server2"], ["server1", "server3"]] {
        during_a_download(&lab, || Ok(plug(cable, false)?))?;
        wrk(&lab, targets(&lab)[0], 100)?;
        plug(cable, true)?;
        eventually("LACP has settled again", is_aggregated)?;
    }
    assert_eq!(lab.server.kernel_counter("TcpInSegs")?, 0);
    server.stop()
}

fn assert_left_to_the_kernel(lab: &Lab, server: &Server) -> Outcome {
    let redirected = server.stats()?.total("xdp.redirected");
    let attempt = lab
        .client
        .enter(|| std::net::TcpStream::connect((lab.server.ipv4(), PORT)));
    assert_eq!(
        attempt.map_err(|error| error.kind()).err(),
        Some(std::io::ErrorKind::ConnectionRefused)
    );
    assert_eq!(server.stats()?.total("xdp.redirected"), redirected);
    Ok(())
}

#[test]
fn a_vlan_is_served_natively_and_its_neighbours_are_not() -> Outcome {
    let lab = with_switch(Kernel::V6_18)?;
    let strips_tags = || {
        Outcome::Ok(
            lab.server
                .run("ethtool -k server0")?
                .contains("rx-vlan-offload: on"),
        )
    };
    ip(
        &lab,
        &["address flush dev server0", "-n switch link set server2 up"],
    )?;
    join_vlan(&lab, 100, "server0", "server2")?;
    assert!(strips_tags()?);
    for flags in ["--copy-mode copy", "--xdp-cookies always"] {
        let server = Server::start_on(&lab, "vlan100", flags)?;
        assert!(
            server.ready_line.contains("native XDP") && server.ready_line.contains("2 workers")
        );
        serves(&lab)?;
        wrk(&lab, targets(&lab)[0], 200)?;
        server.assert_every_worker_received()?;
        server.stop()?;
        assert!(strips_tags()?);
    }

    let server = Server::start_on(&lab, "vlan100", "--segmentation-offload on")?;
    assert_large_segments_serve(&lab, &server)?;
    server.stop()?;

    // GRO on the NIC merges the upload's segments before generic XDP sees them.
    let server = Server::start_on(&lab, "vlan100", "--attach-mode generic")?;
    serves(&lab)?;
    assert_eq!(server.stats()?.total("ring.rx_dropped"), 0);
    server.stop()?;

    let server = Server::start(&lab, "")?;
    ping(&lab)?;
    assert_left_to_the_kernel(&lab, &server)?;
    server.stop()?;

    let server = Server::start_on(&lab, "vlan100", "")?;
    greet(&lab, targets(&lab)[0])?;
    ip(
        &lab,
        &["-n switch link delete vlan100", "address flush dev vlan100"],
    )?;
    join_vlan(&lab, 200, "server0", "server2")?;
    assert_left_to_the_kernel(&lab, &server)
}
