//! Header prediction must decide as the general path does.

use shunt_wire::Flags;
use shunt_xdp::{Action, Device, Role, Verdict};

use crate::Program;
use crate::frames::*;

#[test]
fn no_change_of_one_bit_or_of_the_length_tells_the_two_paths_apart() {
    let flow = flow("198.18.0.1:81", "198.18.0.2:40000");
    let (usual, ours) = (ack(&flow), flow.local.to_ip());
    let syn = patched(&usual, IP + 20 + 13, &[Flags::SYN.0]);
    let mut frames = Vec::new();
    for usual in [syn, usual] {
        frames.extend((0..8 * usual.len()).map(|bit| {
            let byte = usual[bit / 8] ^ 1 << (bit % 8);
            patched(&usual, bit / 8, &[byte])
        }));
        frames.extend((IP..=usual.len()).map(|len| usual[..len].to_vec()));
    }
    // Rules for sources turn prediction off.
    let rules = [None, Some(Verdict::Allow)];
    for address in [None, Some([0, 0, 0, 0].into())] {
        let [predicted, general] = rules.map(|unlisted| {
            let program = Program::new();
            let device = Device {
                index: 1,
                macs: [SERVER_MAC; 2],
                vlan: None,
                counts_frames: false,
            };
            program.set_device(0, Some(device)).unwrap();
            program.set_addresses(&[ours]).unwrap();
            program
                .steer(address, flow.local_port, Role::Listener)
                .unwrap();
            program.set_unlisted_sources(unlisted).unwrap();
            let run = |frame: &Vec<u8>| program.test_run(frame, 1).unwrap().action;
            let actions: Vec<_> = frames.iter().map(run).collect();
            (actions, program.counters().unwrap())
        });
        assert_eq!(predicted.0.last(), Some(&Action::Redirect));
        assert_eq!(predicted, general);
    }
}
