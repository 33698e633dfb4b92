//! Which checks run on which kernel and driver.

use std::sync::Mutex;

use shunt_lab::{Outcome, with_shunt};
use shunt_testbed::{Driver, Kernel, Lab, Nic};

/// A driver, as a hypervisor offers it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Model {
    E1000e,
    Igb,
    /// With what zero-copy needs.
    Virtio,
    StockVirtio,
    FixedVirtio,
    Vmxnet3,
}

impl Model {
    fn nic(self) -> Nic {
        match self {
            Self::E1000e => Nic::new(Driver::E1000e),
            Self::Igb => Nic::new(Driver::Igb),
            Self::Virtio => Nic::new(Driver::VirtioNet),
            Self::StockVirtio => Self::Virtio.nic().without_iommu_platform(),
            Self::FixedVirtio => Self::Virtio.nic().with_fixed_offloads(),
            Self::Vmxnet3 => Nic::new(Driver::Vmxnet3),
        }
    }
}

type Pair = (Kernel, Model);

/// Tests run in the order of their names, so those of one pair can share a boot.
static LAST_GUEST: Mutex<Option<(Pair, Lab)>> = Mutex::new(None);

/// `check` gets a NIC with two queues, if it can have them, and must leave the guest as it found it.
/// A guest on which a check has failed is not used again.
fn on_guest(pair: Pair, check: fn(&Lab) -> Outcome) -> Outcome {
    let last = LAST_GUEST.lock().unwrap().take();
    let lab = match last.filter(|(last, _)| *last == pair) {
        Some((_, lab)) => lab,
        None => with_shunt(pair.0, pair.1.nic().queues(2))?
            // vmxnet3 has a queue for each CPU, and QEMU delivers only to the first.
            .cpus(if pair.1 == Model::Vmxnet3 { 1 } else { 2 })
            .program("ss")
            .boot()?,
    };
    check(&lab)?;
    let console = lab.server.console();
    // The kernel warns of any generic program on a NIC with fixed offloads.
    let expected = console.matches("failed to disable GRO_HW").count();
    assert_eq!(console.matches("Call Trace").count(), expected, "{console}");
    *LAST_GUEST.lock().unwrap() = Some((pair, lab));
    Ok(())
}

macro_rules! checks {
    ($module:ident: $($check:ident),*) => {
        mod $module {$(
            #[test]
            fn $check() -> shunt_lab::Outcome {
                crate::matrix::on_guest(super::PAIR, crate::$module::$check)
            }
        )*}
    };
}

/// The checks for a pair whose best mode is the one named.
macro_rules! up_to {
    (generic) => {
        checks!(modes: generic_serves, native_is_refused, the_default_is_generic);
    };
    (native) => {
        checks!(modes: generic_serves, native_serves, large_segments_serve, zero_copy_is_refused,
            the_default_is_native);
    };
    (zero_copy) => {
        checks!(modes: generic_serves, native_serves, large_segments_serve, the_default_is_native);
        checks!(zero_copy:
            serves_on_one_queue, serves_on_two_queues, serves_with_busy_polling,
            serves_through_xdp_cookies, kicks_about_once_a_batch, carries_the_load_generator,
            outlasts_a_link_flap, outlasts_a_change_of_mtu, outlasts_a_change_of_ring_size,
            restarts_after_sigkill, is_replaced_under_load, sends_large_segments);
        checks!(faults:
            a_stalled_queue_recovers_once, a_stuck_ring_falls_back_or_ends_the_server,
            a_ring_that_ran_dry_comes_back, silence_is_no_fault);
    };
}

macro_rules! matrix {
    ($($name:ident: $kernel:ident $model:ident $best:ident,)*) => {$(
        mod $name {
            use shunt_testbed::Kernel;

            const PAIR: super::Pair = (Kernel::$kernel, super::Model::$model);
            up_to!($best);

            /// On a new guest: once vmxnet3 has had a native program, it loses all jumbo frames.
            #[test]
            fn serves_jumbo_frames() -> shunt_lab::Outcome {
                drop(super::LAST_GUEST.lock().unwrap().take());
                super::on_guest(PAIR, crate::modes::the_default_serves_jumbo_frames)
            }
        }
    )*};
}

matrix! {
    linux_6_1_e1000e: V6_1 E1000e generic,
    linux_6_1_igb: V6_1 Igb native,
    linux_6_1_virtio: V6_1 StockVirtio native,
    linux_6_1_vmxnet3: V6_1 Vmxnet3 generic,
    linux_6_12_e1000e: V6_12 E1000e generic,
    linux_6_12_fixed_virtio: V6_12 FixedVirtio generic,
    linux_6_12_igb: V6_12 Igb native,
    linux_6_12_virtio: V6_12 StockVirtio native,
    linux_6_12_vmxnet3: V6_12 Vmxnet3 native,
    linux_6_18_e1000e: V6_18 E1000e generic,
    linux_6_18_fixed_virtio: V6_18 FixedVirtio generic,
    linux_6_18_igb: V6_18 Igb zero_copy,
    linux_6_18_stock_virtio: V6_18 StockVirtio native,
    linux_6_18_virtio: V6_18 Virtio zero_copy,
    linux_6_18_vmxnet3: V6_18 Vmxnet3 native,
    newest_e1000e: Newest E1000e generic,
    newest_fixed_virtio: Newest FixedVirtio generic,
    newest_igb: Newest Igb zero_copy,
    newest_stock_virtio: Newest StockVirtio native,
    newest_virtio: Newest Virtio zero_copy,
    newest_vmxnet3: Newest Vmxnet3 native,
}
