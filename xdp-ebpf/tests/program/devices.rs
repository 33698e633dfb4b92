//! Which frames are the interface's: by device, by MAC address and tag, and by local prefix.

use std::os::fd::AsRawFd;

use shunt_xdp::Counter::{DroppedNoSocket, Passed, Redirected};
use shunt_xdp::{Device, MAX_DEVICES, Role};

use crate::frames::*;
use crate::{Program, xdp_socket};

const MEMBER_MAC: [u8; 6] = [2, 0, 0, 0, 1, 1];
/// A test run's frames arrive on the loopback interface.
const ARRIVAL: Device = Device {
    index: 1,
    macs: [SERVER_MAC, MEMBER_MAC],
    vlan: None,
    counts_frames: false,
};
const ANOTHER: Device = Device {
    index: 77,
    ..ARRIVAL
};

pub fn only_frames_for_the_interface_or_the_device_are_taken(program: Program) {
    program.set_device(0, Some(ARRIVAL)).unwrap();
    for frame in FAMILIES.map(|flow| ack(&flow())) {
        program.expect(&frame, Redirected);
        program.expect(&patched(&frame, 0, &MEMBER_MAC), Redirected);
        program.expect(&patched(&frame, 0, &[0xff; 6]), Passed);
        for byte in 0..6 {
            program.expect(&patched(&frame, byte, &[0x40]), Passed);
        }
    }
}

pub fn frames_for_a_virtual_mac_are_taken_while_it_is_listed(program: Program) {
    const VRRP: [u8; 6] = [0, 0, 0x5e, 0, 1, 51];
    program.set_device(0, Some(ARRIVAL)).unwrap();
    for frame in FAMILIES.map(|flow| patched(&ack(&flow()), 0, &VRRP)) {
        program.set_virtual_macs(&[VRRP], None).unwrap();
        program.expect(&frame, Redirected);
        program.expect(&tagged(&frame, 100), Passed);
        program.set_virtual_macs(&[VRRP], Some(100)).unwrap();
        program.expect(&frame, Passed);
        program.expect(&tagged(&frame, 100), Redirected);
    }
}

pub fn only_frames_of_the_interfaces_vlan_are_taken(program: Program) {
    const PRIORITY: u16 = 0xa000;
    for vlan in [None, Some(100), Some(0x164)] {
        program
            .set_device(0, Some(Device { vlan, ..ARRIVAL }))
            .unwrap();
        let verdict = |id| {
            if vlan.unwrap_or(0) == id {
                Redirected
            } else {
                Passed
            }
        };
        for frame in FAMILIES.map(|flow| ack(&flow())) {
            program.expect(&frame, verdict(0));
            for id in [0, 100, 101, 0x164] {
                program.expect(&tagged(&frame, id), verdict(id));
                program.expect(&tagged(&frame, id | PRIORITY), verdict(id));
            }
            program.expect(&tagged(&tagged(&frame, 100), 100), Passed);
        }
    }
}

#[test]
fn each_device_has_its_own_sockets_and_addresses() {
    for slot in [1, MAX_DEVICES - 1] {
        let (program, socket, frame) = (Program::new(), xdp_socket(), ack(&ipv4()));
        program.set_device(0, Some(ANOTHER)).unwrap();
        // The kernel would reset the connection.
        program.expect(&frame, DroppedNoSocket);
        program.set_device(slot, Some(ARRIVAL)).unwrap();
        program.expect(&frame, DroppedNoSocket);
        program
            .set_device_socket(slot, 0, socket.as_raw_fd())
            .unwrap();
        program.expect(&frame, Redirected);
        let renamed = Device {
            macs: [MEMBER_MAC; 2],
            ..ARRIVAL
        };
        program.set_device(slot, Some(renamed)).unwrap();
        program.expect(&frame, Passed);
        program.set_device(slot, None).unwrap();
        program.expect(&frame, DroppedNoSocket);
        assert!(program.set_device(MAX_DEVICES, Some(ARRIVAL)).is_err());
    }
}

#[test]
fn a_queue_can_count_the_frames_that_its_socket_does_not_get() {
    let (program, ours) = (Program::new(), ack(&ipv4()));
    let kernels = patched(&ours, 0, &CLIENT_MAC);
    for counts_frames in [false, true] {
        program
            .set_device(
                0,
                Some(Device {
                    counts_frames,
                    ..ARRIVAL
                }),
            )
            .unwrap();
        program.expect(&ours, Redirected);
        program.expect(&kernels, Passed);
        assert_eq!(
            program.frames_not_redirected(0, 0).unwrap(),
            u64::from(counts_frames)
        );
    }
}

pub fn every_address_of_a_local_prefix_is_served(program: Program) {
    program.steer(None, 80, Role::Listener).unwrap();
    let expect = |local: &str, counter| {
        let remote = if local.starts_with('[') {
            "[fd00::1]:5000"
        } else {
            "10.0.0.1:5000"
        };
        program.expect(&ack(&flow(local, remote)), counter);
    };
    let set = |prefixes: [&str; 2]| {
        program
            .set_local_prefixes(&prefixes.map(|text| text.parse().unwrap()))
            .unwrap()
    };
    set(["203.0.113.0/25", "2001:db8:6::/64"]);
    for local in [
        "203.0.113.0:80",
        "203.0.113.127:80",
        "[2001:db8:6::ffff]:80",
    ] {
        expect(local, Redirected);
    }
    for local in ["203.0.113.128:80", "203.0.113.1:81", "[2001:db8:6:1::1]:80"] {
        expect(local, Passed);
    }
    // All of IPv6 holds nothing of IPv4.
    set(["192.0.2.0/24", "::/0"]);
    expect("203.0.113.0:80", Passed);
    expect("[2001:db8:6:1::1]:80", Redirected);
}
