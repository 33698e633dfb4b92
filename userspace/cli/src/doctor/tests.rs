//! Hardware that no testbed has.

use shunt_xsk::{Channels, Offloads, XdpState};

use super::*;

fn healthy() -> Facts {
    Facts {
        name: "eth0".to_owned(),
        kernel: (6, 12),
        has_af_xdp: true,
        has_multi_buffer: true,
        capabilities: !0,
        memlock: 8 << 20,
        cpus: vec![0, 1, 2, 3],
        local_cpus: Some(vec![0, 1, 2, 3]),
        interrupts: (0..4).map(|cpu| (40 + cpu as u32, vec![cpu])).collect(),
        irqbalance: false,
        driver: "mlx5_core".to_owned(),
        ethernet: true,
        up: true,
        carrier: true,
        mtu: 1500,
        channels: Channels {
            receive: 4,
            most: 4,
            combined: true,
        },
        offloads: Offloads::default(),
        xdp: XdpState {
            native: true,
            ..XdpState::default()
        },
        server: None,
        master: None,
        bond_members: Vec::new(),
    }
}

/// Each trouble that `change` causes, as "check level fix".
fn troubles(change: fn(&mut Facts)) -> String {
    let mut facts = healthy();
    change(&mut facts);
    let describe =
        |Finding { check, verdict }| Some(format!("{check} {:?} {}", verdict.level, verdict.fix?));
    examine(&facts)
        .into_iter()
        .filter_map(describe)
        .collect::<Vec<_>>()
        .join("\n")
}

#[test]
fn a_healthy_machine_has_no_trouble_on_an_old_kernel_either() {
    assert_eq!(troubles(|_| ()), "");
    assert_eq!(
        troubles(|facts| (facts.kernel, facts.xdp.native) = ((6, 1), false)),
        ""
    );
}

#[test]
fn the_drivers_traps_are_known() {
    assert_eq!(
        troubles(|facts| facts.offloads.lro = true),
        "lro Fail sudo ethtool -K eth0 lro off"
    );
    assert_eq!(
        troubles(|facts| facts.driver = "ena".into()),
        "queues Warn sudo ethtool -L eth0 combined 2"
    );
    assert_eq!(
        troubles(|facts| (facts.driver, facts.channels.combined) = ("gve".into(), false)),
        "queues Warn sudo ethtool -L eth0 rx 2 tx 2"
    );
    assert!(troubles(|facts| facts.xdp.native = false).ends_with("--attach-mode generic"));
    assert_eq!(
        troubles(|facts| (facts.driver, facts.mtu) = ("igc".into(), 2000)),
        "mtu Warn sudo ip link set eth0 mtu 1500"
    );
}

#[test]
fn jumbo_frames_need_the_kernel_and_the_driver() {
    assert_eq!(
        troubles(|facts| (facts.mtu, facts.xdp.multi_buffer) = (9001, true)),
        ""
    );
    assert_eq!(
        troubles(|facts| facts.mtu = 9001),
        "mtu Warn sudo ip link set eth0 mtu 3000"
    );
    assert!(
        troubles(|facts| (facts.mtu, facts.has_multi_buffer) = (9001, false))
            .starts_with("mtu Fail")
    );
}

#[test]
fn interrupts_and_workers_belong_beside_the_nic() {
    let piled = troubles(|facts| facts.interrupts[3].1 = vec![0]);
    assert!(
        piled.ends_with("echo 3 | sudo tee /proc/irq/43/smp_affinity_list"),
        "{piled}"
    );
    let remote = troubles(|facts| facts.local_cpus = Some(vec![2, 3]));
    assert!(
        remote.starts_with("irqs Warn echo 2 | sudo tee /proc/irq/40/"),
        "{remote}"
    );
    assert!(remote.ends_with("--cpus 2,3"), "{remote}");
    assert!(troubles(|facts| facts.irqbalance = true).ends_with("--now irqbalance"));
}

#[test]
fn bonds_and_old_kernels_fail() {
    let bond = troubles(|facts| facts.bond_members = vec!["eth1".into(), "eth2".into()]);
    assert!(
        bond.starts_with("bond Fail sudo ip link set eth1 nomaster"),
        "{bond}"
    );
    assert!(troubles(|facts| facts.kernel = (5, 4)).starts_with("kernel Fail"));
    assert!(troubles(|facts| facts.has_af_xdp = false).starts_with("kernel Fail"));
}
