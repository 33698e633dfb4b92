//! The classification cases, on each way of loading the program and of laying a frame out.

macro_rules! cases {
    ($($module:ident::$case:ident,)*) => {
        cases!(with_aya, Program::new(), $($module::$case,)*);
        cases!(with_libbpf, Program::through_libbpf(Variant::SingleBuffer), $($module::$case,)*);
        cases!(split_anywhere, Program::through_libbpf(Variant::Split), $($module::$case,)*);
    };
    ($name:ident, $program:expr, $($module:ident::$case:ident,)*) => {
        mod $name {
            use crate::*;
            $(
                #[test]
                fn $case() {
                    $module::$case($program);
                }
            )*
        }
    };
}

cases! {
    steering::only_the_steered_address_and_port_is_redirected,
    steering::other_protocols_and_undecodable_frames_pass,
    steering::a_bare_port_follows_the_interfaces_addresses,
    steering::fragments_of_steered_segments_are_dropped_and_others_pass,
    steering::icmp_errors_go_to_whoever_sent_the_quoted_segment,
    filter::the_longest_prefix_decides_until_its_rule_is_removed,
    filter::the_lists_guard_listeners_only_and_come_before_cookies,
    devices::only_frames_for_the_interface_or_the_device_are_taken,
    devices::frames_for_a_virtual_mac_are_taken_while_it_is_listed,
    devices::only_frames_of_the_interfaces_vlan_are_taken,
    devices::every_address_of_a_local_prefix_is_served,
    cookies::damaged_syns_and_those_from_no_single_host_get_no_answer,
}
