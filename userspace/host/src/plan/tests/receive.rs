//! Which frames are expected, by the mode that the program gets.

use super::*;
use crate::nic::Coalescing;

const AS_ON_THE_WIRE: (bool, Checksums) = (false, Checksums::Verify);
const UNFINISHED: (bool, Checksums) = (false, Checksums::AcceptUnfinished);
const MERGED: (bool, Checksums) = (true, Checksums::AcceptUnfinished);

fn expected(case: Case) -> (Mode, (bool, Checksums)) {
    let plan = case.plan();
    let format = (plan.frames.merged, plan.checksums);
    (plan.devices[0].attach_mode, format)
}

fn generic(case: &mut Case) {
    case.requested.attach_mode = Some(Mode::Generic);
}

fn fixed_virtio() -> Case {
    Case::new("virtio_net").change(|case| {
        case.nic().has_fixed_offloads = true;
        case.nic().coalescing = Coalescing {
            hardware_gro: true,
            is_fixed: true,
        };
    })
}

#[test]
fn a_hypervisor_leaves_checksums_unfinished_and_a_wire_never_does() {
    for (driver, in_native, in_generic) in [
        ("virtio_net", AS_ON_THE_WIRE, UNFINISHED),
        ("vif", UNFINISHED, UNFINISHED),
        ("ice", AS_ON_THE_WIRE, AS_ON_THE_WIRE),
    ] {
        let case = || Case::new(driver);
        assert_eq!(expected(case()), (Mode::Native, in_native), "{driver}");
        assert_eq!(expected(case().change(generic)).1, in_generic, "{driver}");
    }
}

#[test]
fn a_fall_back_that_can_be_foreseen_is_planned_and_named() {
    assert_eq!(expected(fixed_virtio()), (Mode::Generic, MERGED));
    assert_eq!(
        fixed_virtio().problems(),
        "native-xdp Warn --attach-mode generic"
    );
    assert!((fixed_virtio().finding("mode").message).starts_with("generic XDP, copy mode; merged"));

    let hyper_v = || Case::new("hv_netvsc").change(|case| case.nic().offloads.lro = true);
    assert_eq!(expected(hyper_v()), (Mode::Generic, MERGED));
    assert_eq!(
        hyper_v().problems(),
        "lro Warn sudo ethtool -K eth0 lro off"
    );
    assert_eq!(hyper_v().finding("native-xdp").level, Level::Warn);

    let jumbo = Case::new("hv_netvsc").change(|case| case.facts.links[0].mtu = 9000);
    assert_eq!(expected(jumbo), (Mode::Generic, MERGED));

    let mlx5 = || Case::new("mlx5_core").change(|case| case.nic().coalescing.hardware_gro = true);
    assert_eq!(expected(mlx5()), (Mode::Generic, AS_ON_THE_WIRE));
    assert_eq!(
        mlx5().problems(),
        "lro Warn sudo ethtool -K eth0 rx-gro-hw off"
    );
}

#[test]
fn merged_frames_that_cannot_be_received_are_refused() {
    let old = fixed_virtio().change(|case| case.facts.machine.has_multi_buffer = false);
    assert!(old.finding("lro").is_failure());
    let small = fixed_virtio().change(|case| case.requested.frame_size = Some(2048));
    assert!(small.problems().ends_with("lro Fail --frame-size 4096"));
}

#[test]
fn an_attach_that_would_make_the_kernel_panic_is_refused() {
    let strict = |case: &mut Case| case.facts.machine.panics_on_warning = true;
    let problems = fixed_virtio().change(strict).problems();
    assert!(problems.ends_with("lro Fail sudo sysctl kernel.panic_on_warn=0"));
    assert_eq!(Case::new("virtio_net").change(strict).problems(), "");
}

#[test]
fn the_mode_that_was_attached_overrules_the_one_that_was_expected() {
    for (driver, needs_a_new_plan) in [("hv_netvsc", true), ("virtio_net", true), ("ice", false)] {
        let plan = Case::new(driver).plan();
        let mut case = Case::new(driver);
        case.facts.interface = case.facts.links[0].clone();
        assert!(plan.suits(&case.facts) && plan.can_receive_from(&case.facts, 0));
        case.facts.set_attached(0, Mode::Generic);
        assert_eq!(plan.suits(&case.facts), !needs_a_new_plan, "{driver}");
        assert_eq!(plan.can_receive_from(&case.facts, 0), !needs_a_new_plan);
        assert_eq!(expected(case), expected(Case::new(driver).change(generic)));
    }
    let accepted = fixed_virtio().change(|case| case.facts.set_attached(0, Mode::Native));
    assert_eq!(expected(accepted), (Mode::Native, AS_ON_THE_WIRE));
}
