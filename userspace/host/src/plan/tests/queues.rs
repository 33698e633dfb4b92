//! Workers against the RSS table, the transmit queues and what drivers do to their queues.

use super::*;
use crate::cpus::{cpus_in_mask, mask_of};

fn with_rss(table: &[u32]) -> Case {
    Case::new("ixgbe").change(|case| case.nic().rss_table = table.to_vec())
}

#[test]
fn no_worker_is_started_that_rss_cannot_reach() {
    for (table, workers) in [
        (&[0, 1, 2, 3][..], 4),
        (&[0, 1, 0, 1], 2),
        (&[2, 3], 2),
        (&[0, 2], 1),
    ] {
        assert_eq!(with_rss(table).plan().cpus.len(), workers, "{table:?}");
        assert_eq!(with_rss(table).finding("rss").level, Level::Ok);
    }
    let intel_82599 = with_rss(&Vec::from_iter((0..128).map(|entry| entry % 16))).change(|case| {
        (case.facts.machine.cpus, case.facts.machine.cpu_quota) = ((0..64).collect(), 64);
        case.nic().queues = queues(63);
    });
    let plan = intel_82599.plan();
    assert_eq!((plan.cpus.len(), plan.devices[0].queues), (16, 63));

    let given = with_rss(&[0, 1]).change(|case| case.requested.cpus = Some(vec![0, 1, 2, 3]));
    assert_eq!(given.problems(), "rss Warn sudo ethtool -X eth0 equal 4");
}

#[test]
fn source_ports_follow_the_hash_only_if_it_reaches_every_worker() {
    let has_hash = |cpus: Vec<usize>| {
        let case = with_rss(&[0, 1]).change(|case| {
            (case.nic().rss_key, case.requested.cpus) = (vec![0x5a; 40], Some(cpus));
        });
        case.plan().rss.is_some()
    };
    assert!(has_hash(vec![0, 1]) && !has_hash(vec![0, 1, 2]));
}

fn with_xps(driver: &str, cpus: &[&[usize]]) -> Case {
    Case::new(driver).change(|case| {
        case.nic().queues = queues(cpus.len() as u32);
        case.nic().transmit_cpus = cpus.iter().map(|cpus| cpus.to_vec()).collect();
        case.nic().offloads.tso = true;
        case.facts.links[0].gso_max = (65_536, 65_535);
    })
}

#[test]
fn each_worker_gets_a_cpu_that_sends_on_its_queue() {
    for (xps, cpus) in [
        (&[&[0, 1][..], &[2, 3]], [0, 2]),
        (&[&[3], &[0]], [2, 0]),
        (&[&[], &[]], [0, 1]),
    ] {
        let plan = with_xps("i40e", xps).plan();
        assert_eq!(plan.cpus, cpus);
        assert_eq!(plan.devices[0].large_segments, [LargeSegments::OwnQueue; 2]);
    }
}

#[test]
fn large_segments_never_leave_on_a_queue_that_would_draw_the_flow_from_its_worker() {
    let crossed = |driver| {
        with_xps(driver, &[&[0], &[1], &[2], &[3]])
            .change(|case| case.requested.cpus = Some(vec![0, 2]))
    };
    let paths = |driver| crossed(driver).plan().devices.remove(0).large_segments;
    assert_eq!(
        paths("i40e"),
        [LargeSegments::OwnQueue, LargeSegments::Unusable]
    );
    assert_eq!(
        paths("ice"),
        [LargeSegments::OwnQueue, LargeSegments::AnyQueue]
    );
    let set = |mask, queue| {
        format!("echo {mask} | sudo tee /sys/class/net/eth0/queues/tx-{queue}/xps_cpus")
    };
    let remedy = [set(1, 0), set(4, 1), set(0, 2)].join("; ");
    assert_eq!(
        crossed("i40e").finding("tx-queues").fix,
        Some(remedy.into())
    );
}

#[test]
fn masks_of_cpus_are_as_sysfs_has_them() {
    assert_eq!(cpus_in_mask("0002,80000005\n"), [0, 2, 31, 33]);
    assert_eq!(mask_of(33), "2,00000000");
}

#[test]
fn busy_polling_without_a_napi_id_is_foreseen() {
    let busy = |driver, kernel| {
        problems(driver, |case| {
            (case.requested.busy_poll, case.facts.machine.kernel) = (true, kernel)
        })
    };
    for driver in ["i40e", "ixgbe", "mana"] {
        assert_eq!(busy(driver, (7, 3)), "busy-poll Warn --busy-poll false");
        assert_eq!(busy(driver, (6, 12)), "");
    }
    assert_eq!(busy("ice", (7, 3)), "");
}

#[test]
fn a_replacement_that_restarts_the_queues_is_announced() {
    let is_announced = |driver, replaces: bool| {
        let mut case = Case::new(driver);
        if replaces {
            case.facts.assume_replacement();
        }
        case.examine().1.iter().any(|it| it.check == "nic-restart")
    };
    for driver in ["bnxt_en", "mana", "gve", "qede"] {
        assert!(is_announced(driver, true) && !is_announced(driver, false));
    }
    assert!(!is_announced("ice", true));
}

#[test]
fn the_one_transmit_queue_of_mana_is_stated() {
    let case = Case::new("hv_netvsc").with("enP1s1", Kind::Hardware, "mana");
    let case =
        case.change(|case| (case.facts.links[1].master, case.facts.interface.index) = (Some(0), 0));
    assert!(case.finding("tx-queues").message.contains("on one queue"));
}
