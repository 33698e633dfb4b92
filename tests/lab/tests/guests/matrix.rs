//! Which checks run on which kernel and driver.

use std::sync::Mutex;

use shunt_lab::{Outcome, with_shunt};
use shunt_testbed::{Driver, Kernel, Lab, Nic};

type Pair = (Kernel, Driver);

/// Tests run in the order of their names, so those of one pair can share a boot.
static LAST_GUEST: Mutex<Option<(Pair, Lab)>> = Mutex::new(None);

/// `check` gets a NIC with two queues, if it can have them, and must leave the guest as it found it.
/// A guest on which a check has failed is not used again.
fn on_guest(pair: Pair, check: fn(&Lab) -> Outcome) -> Outcome {
    let last = LAST_GUEST.lock().unwrap().take();
    let lab = match last.filter(|(last, _)| *last == pair) {
        Some((_, lab)) => lab,
        None => with_shunt(pair.0, Nic::new(pair.1).queues(2))?
            .program("ss")
            .boot()?,
    };
    check(&lab)?;
    let console = lab.server.console();
    assert!(!console.contains("Call Trace"), "{console}");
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
            a_deaf_queue_recovers_once, a_stuck_ring_falls_back_or_ends_the_server,
            a_ring_that_ran_dry_comes_back, silence_is_no_fault);
    };
}

macro_rules! matrix {
    ($($name:ident: $kernel:ident $driver:ident $best:ident,)*) => {$(
        mod $name {
            use shunt_testbed::{Driver, Kernel};

            const PAIR: (Kernel, Driver) = (Kernel::$kernel, Driver::$driver);
            up_to!($best);
        }
    )*};
}

matrix! {
    linux_6_1_e1000e: V6_1 E1000e generic,
    linux_6_1_igb: V6_1 Igb native,
    linux_6_1_virtio: V6_1 VirtioNet native,
    linux_6_12_e1000e: V6_12 E1000e generic,
    linux_6_12_igb: V6_12 Igb native,
    linux_6_12_virtio: V6_12 VirtioNet native,
    linux_6_18_e1000e: V6_18 E1000e generic,
    linux_6_18_igb: V6_18 Igb zero_copy,
    linux_6_18_virtio: V6_18 VirtioNet zero_copy,
    newest_e1000e: Newest E1000e generic,
    newest_igb: Newest Igb zero_copy,
    newest_virtio: Newest VirtioNet zero_copy,
}
