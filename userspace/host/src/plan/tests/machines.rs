use super::*;

#[test]
fn a_healthy_machine_has_no_problem_on_an_old_kernel_either() {
    assert_eq!(problems("mlx5_core", |_| ()), "");
    let old = |case: &mut Case| {
        (case.facts.machine.kernel, case.nic().xdp) = ((6, 1), XdpState::default())
    };
    assert_eq!(
        Case::new("mlx5_core").zero_copy().change(old).problems(),
        ""
    );
}

#[test]
fn old_kernels_fail() {
    assert!(problems("ice", |case| case.facts.machine.kernel = (5, 4)).starts_with("kernel Fail"));
    assert!(
        problems("ice", |case| case.facts.machine.has_af_xdp = false).starts_with("kernel Fail")
    );
}

#[test]
fn jumbo_frames_need_the_kernel_and_the_driver() {
    let jumbo = |kernel, driver| {
        problems("mlx5_core", |case| {
            case.facts.links[0].mtu = 9001;
            (
                case.facts.machine.has_multi_buffer,
                case.nic().xdp.multi_buffer,
            ) = (kernel, driver);
        })
    };
    assert_eq!(jumbo(true, true), "");
    assert_eq!(
        jumbo(true, false),
        "mtu Warn sudo ip link set eth0 mtu 3000"
    );
    assert_eq!(
        jumbo(false, true),
        "mtu Fail sudo ip link set eth0 mtu 3000"
    );
}

#[test]
fn a_quota_of_two_cpus_gets_two_workers_for_sixty_four_queues() {
    let large = || {
        Case::new("mlx5_core").change(|case| {
            (case.facts.machine.cpus, case.facts.machine.cpu_quota) = ((0..64).collect(), 2);
            case.nic().queues = queues(64);
        })
    };
    let plan = large().plan();
    assert_eq!((plan.cpus, plan.devices[0].queues), (vec![0, 1], 64));
    let insisted = large().change(|case| case.requested.cpus = Some(vec![0, 1, 2]));
    assert_eq!(insisted.finding("cpus").level, Level::Warn);
}

#[test]
fn each_worker_has_a_queue_on_which_it_can_send() {
    let plan = Case::new("igb")
        .change(|case| case.nic().queues.transmit = 1)
        .plan();
    let device = &plan.devices[0];
    assert_eq!(
        (plan.cpus.len(), device.queues, device.frames.mode),
        (1, 4, CopyMode::Copy)
    );
}

#[test]
fn unusable_lists_of_cpus_are_refused() {
    for (cpus, cause) in [
        (vec![], "empty"),
        (vec![1, 1], "twice"),
        (vec![9], "absent"),
    ] {
        let case = Case::new("ice").change(|case| {
            case.facts.machine.refused_cpus =
                Vec::from_iter(cpus.iter().copied().filter(|cpu| *cpu > 3));
            case.requested.cpus = Some(cpus);
        });
        let finding = case.finding("cpus");
        assert!(
            finding.is_failure() && finding.message.contains(cause),
            "{finding}"
        );
    }
}

#[test]
fn interrupts_and_workers_belong_beside_the_nic() {
    let piled = problems("ice", |case| case.nic().interrupts[3].1 = vec![0]);
    assert!(
        piled.ends_with("echo 3 | sudo tee /proc/irq/43/smp_affinity_list"),
        "{piled}"
    );
    let far = || Case::new("ice").change(|case| case.nic().local_cpus = vec![2, 3]);
    let remote = far().problems();
    assert!(
        remote.starts_with("irqs Warn echo 2 | sudo tee /proc/irq/40/"),
        "{remote}"
    );
    assert!(remote.ends_with("--cpus 2,3"), "{remote}");
    assert_eq!(far().plan().cpus, [2, 3, 0, 1]);
    assert!(
        problems("ice", |case| case.facts.machine.irqbalance = true).ends_with("--now irqbalance")
    );
}
