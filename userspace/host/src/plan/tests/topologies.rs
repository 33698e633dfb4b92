use super::*;

/// `eth0` and `eth1` in `bond0`.
fn bond(active: Option<u32>) -> Case {
    let case = Case::new("ice").with("eth1", Kind::Hardware, "ice");
    case.with("bond0", Kind::Bond { active }, "bonding")
        .change(|case| {
            case.facts.links[..2]
                .iter_mut()
                .for_each(|link| link.master = Some(2))
        })
}

fn vlan_on(lower: Case) -> Case {
    let below = lower.facts.interface.index;
    let case = lower.with("vlan100", Kind::Vlan { id: 100 }, "802.1Q VLAN Support");
    case.change(|case| case.facts.links.last_mut().unwrap().lower = Some(below))
}

fn bridge() -> Case {
    let case = Case::new("ice").with("br0", Kind::Other("bridge".to_owned()), "bridge");
    case.change(|case| (case.facts.links[0].master, case.nic().offloads.gro) = (Some(1), true))
}

/// Each device's name, and whether the interface sends through it.
fn devices(plan: &Plan) -> Vec<(&str, bool)> {
    Vec::from_iter(
        plan.devices
            .iter()
            .map(|device| (&*device.link.name, device.transmits)),
    )
}

#[test]
fn a_bond_receives_on_all_members_and_sends_on_those_in_use() {
    assert_eq!(
        devices(&bond(Some(1)).plan()),
        [("eth0", false), ("eth1", true)]
    );
    assert_eq!(
        devices(&bond(None).plan()),
        [("eth0", true), ("eth1", true)]
    );
    let degraded = bond(None).change(|case| case.facts.links[1].is_standby = true);
    assert_eq!(devices(&degraded.plan()), [("eth0", true), ("eth1", false)]);
    let unequal = bond(Some(1)).change(|case| case.nic().queues = queues(2));
    assert_eq!(unequal.zero_copy().plan().cpus, [0, 1]);
}

#[test]
fn a_member_is_refused_with_its_masters_name() {
    for (case, master) in [(bond(None), "bond0"), (bridge(), "br0")] {
        let problems = case
            .change(|case| case.facts.interface.index = 0)
            .problems();
        assert_eq!(problems, format!("bond Fail --iface {master}"));
    }
}

#[test]
fn a_vlan_is_met_on_the_nics_with_its_tag() {
    let plan = vlan_on(bond(Some(0)))
        .change(|case| case.nic().offloads.strips_vlan_tags = true)
        .plan();
    assert_eq!((plan.vlan, plan.cpus.len()), (Some(100), 4));
    let described = plan
        .devices
        .iter()
        .map(|device| (device.must_keep_tags, device.macs));
    let vlans_own = [[2, 0, 0, 0, 0, 3]; 2];
    assert_eq!(
        Vec::from_iter(described),
        [(true, vlans_own), (false, vlans_own)]
    );

    // The NIC itself must not take the VLAN's frames for its own.
    let stripping = |case: &mut Case| {
        (
            case.nic().offloads.strips_vlan_tags,
            case.facts.interface.index,
        ) = (true, 0)
    };
    assert!(vlan_on(Case::new("ice")).change(stripping).plan().devices[0].must_keep_tags);
    assert!(!Case::new("ice").change(stripping).plan().devices[0].must_keep_tags);
}

#[test]
fn a_software_device_gets_merged_frames_in_generic_mode() {
    let hyper_v = || Case::new("hv_netvsc");
    assert_eq!(hyper_v().plan().checksums, Checksums::Verify);
    let generic = hyper_v().change(|case| case.requested.attach_mode = Some(Mode::Generic));
    for case in [bridge(), vlan_on(bridge()), vlan_on(hyper_v()), generic] {
        let plan = case.plan();
        assert_eq!(
            (plan.vlan, plan.frames.merged, plan.checksums),
            (None, true, Checksums::AcceptUnfinished)
        );
        assert_eq!(
            plan.devices[0].program,
            Program::Attach(ModeRequest::Generic)
        );
    }
    let old = bridge().change(|case| case.facts.machine.has_multi_buffer = false);
    assert!(
        old.problems()
            .ends_with("lro Fail sudo ethtool -K eth0 gro off")
    );
}

#[test]
fn hyper_v_sends_for_its_vf_which_comes_and_goes() {
    let alone = Case::new("hv_netvsc").plan();
    let mut case = Case::new("hv_netvsc").with("enP1s1", Kind::Hardware, "mlx5_core");
    case.facts.links[1].master = Some(0);
    case.facts.devices.get_mut(&1).unwrap().queues = queues(2);
    case.facts.interface = case.facts.links[0].clone();

    let joined = alone.devices_now(&case.facts);
    assert_eq!(
        (joined[1].program, joined[1].queues),
        (Program::Inherited, 2)
    );
    let both = case.plan();
    assert_eq!(
        (devices(&both), both.cpus.len()),
        (vec![("eth0", true), ("enP1s1", false)], 4)
    );
    assert_eq!(both.devices, joined);
    assert_eq!(devices(&alone), [("eth0", true)]);
}
