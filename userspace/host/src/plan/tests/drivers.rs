use super::*;

fn mode(case: Case) -> CopyMode {
    case.plan().devices[0].frames.mode
}

#[test]
fn zero_copy_is_the_default_only_where_it_has_been_shown() {
    for driver in ["igb", "virtio_net"] {
        assert_eq!(mode(Case::new(driver)), CopyMode::ZeroCopy);
        let older = Case::new(driver).change(|case| case.facts.machine.kernel = (6, 16));
        assert_eq!(mode(older), CopyMode::Copy);
    }
    for driver in ["mlx5_core", "i40e", "ice", "ixgbe", "igc", "unheard_of"] {
        assert_eq!(mode(Case::new(driver)), CopyMode::Copy);
        assert!(
            Case::new(driver)
                .finding("zero-copy")
                .message
                .ends_with("try --copy-mode zero-copy")
        );
        assert_eq!(mode(Case::new(driver).zero_copy()), CopyMode::ZeroCopy);
    }
}

#[test]
fn a_frame_holds_a_whole_packet_after_the_drivers_rounding() {
    for (driver, fits_in_2048) in [
        ("igb", false),
        ("igc", false),
        ("ixgbe", false),
        ("ice", false),
        ("i40e", true),
        ("mlx5_core", true),
    ] {
        let plan = Case::new(driver).zero_copy().plan();
        assert_eq!(
            (plan.frames.frame_size, plan.devices[0].driver.order),
            (4096, Order::BindFirst)
        );
        let small = Case::new(driver)
            .zero_copy()
            .change(|case| case.requested.frame_size = Some(2048));
        assert_eq!(
            small.problems().ends_with("--frame-size 4096"),
            !fits_in_2048,
            "{driver}"
        );
    }
    assert_eq!(
        mode(Case::new("igb").change(|case| case.requested.frame_size = Some(2048))),
        CopyMode::Copy
    );
}

#[test]
fn jumbo_frames_in_zero_copy_need_a_driver_that_chains_them() {
    let jumbo = |driver| {
        let enlarge =
            |case: &mut Case| (case.facts.links[0].mtu, case.nic().xdp.multi_buffer) = (9000, true);
        Case::new(driver).zero_copy().change(enlarge).problems()
    };
    assert_eq!(jumbo("i40e"), "");
    assert_eq!(
        jumbo("mlx5_core"),
        "zero-copy Fail sudo ip link set eth0 mtu 3000"
    );
}

#[test]
fn a_queue_has_more_frames_than_its_ring_can_hold() {
    let large = || Case::new("mlx5_core").change(|case| case.nic().receive_ring = 8192);
    assert_eq!(
        large().zero_copy().plan().devices[0].frames.receive_frames,
        16_384
    );
    assert_eq!(large().plan().devices[0].frames.receive_frames, 8192);
    let limited = large()
        .zero_copy()
        .change(|case| case.facts.machine.capabilities = !(1 << 14));
    assert!(
        limited
            .finding("memlock")
            .message
            .starts_with("frames take 288 MiB")
    );
}

#[test]
fn what_virtio_lacks_is_named() {
    let plain = || {
        Case::new("virtio_net")
            .change(|case| case.nic().missing_features = vec!["iommu_platform=on"])
    };
    assert_eq!(mode(plain()), CopyMode::Copy);
    let refusal = plain().zero_copy().finding("zero-copy");
    assert!(refusal.is_failure() && refusal.message.contains("iommu_platform=on"));
    let cookies = Case::new("virtio_net").change(|case| case.requested.always_xdp_cookies = true);
    assert_eq!(mode(cookies), CopyMode::Copy);
}

#[test]
fn a_driver_that_cannot_redirect_never_gets_the_program() {
    for (driver, basic, native, is_avoided) in [
        ("nfp", true, false, true),
        ("ixgbevf", false, false, true),
        ("ixgbevf", true, true, false),
        ("i40e", false, false, false),
    ] {
        let case = || {
            Case::new(driver)
                .change(|case| (case.nic().xdp.basic, case.nic().xdp.native) = (basic, native))
        };
        let generic = Program::Attach(ModeRequest::Generic);
        assert_eq!(
            case().plan().devices[0].program == generic,
            is_avoided,
            "{driver}"
        );
        let demanded = case().change(|case| case.requested.attach_mode = Some(Mode::Native));
        assert_eq!(
            demanded.finding("native-xdp").is_failure(),
            is_avoided,
            "{driver}"
        );
    }
}

#[test]
fn the_drivers_traps_are_known() {
    let lro = |case: &mut Case| case.nic().offloads.lro = true;
    assert_eq!(
        problems("mlx5_core", lro),
        "lro Warn sudo ethtool -K eth0 lro off"
    );
    assert_eq!(
        Case::new("mlx5_core").zero_copy().change(lro).problems(),
        "lro Fail sudo ethtool -K eth0 lro off"
    );
    assert_eq!(
        problems("ena", |_| ()),
        "queues Warn sudo ethtool -L eth0 combined 2"
    );
    assert_eq!(
        problems("gve", |case| case.nic().queues.combined = false),
        "queues Warn sudo ethtool -L eth0 rx 2 tx 2"
    );
    assert!(
        problems("i40e", |case| case.nic().xdp.native = false).ends_with("--attach-mode generic")
    );
    assert_eq!(
        problems("igc", |case| case.facts.links[0].mtu = 2000),
        "mtu Warn sudo ip link set eth0 mtu 1500"
    );
}

#[test]
fn checksums_are_offloaded_only_where_the_driver_offers_it_in_zero_copy() {
    let offering = || {
        Case::new("mlx5_core").change(|case| {
            let devices = case.facts.devices.values_mut();
            devices.for_each(|device| device.xdp.tx_checksum = true);
        })
    };
    let is_offloaded = |case: Case| case.plan().devices[0].frames_of(0, 1).checksum_offload;
    assert!(is_offloaded(offering().zero_copy()));
    assert!(!is_offloaded(offering()));
    assert!(!is_offloaded(Case::new("mlx5_core").zero_copy()));
    let turned_off = offering().change(|case| case.requested.software_checksums = true);
    assert!(!is_offloaded(turned_off.zero_copy()));
}
