use shunt_tcp::cookie;
use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, Packet, SynOptions, parse, write_segment};
use shunt_xdp::{Action, LoadOptions, Role};

use super::*;

#[test]
fn the_program_follows_the_epoch_and_the_mtu() {
    let steering = Steering::load(LoadOptions::default()).expect("this test needs root");
    let flow = FlowKey::new(([198, 18, 0, 2], 5000).into(), ([198, 18, 0, 1], 80).into());
    let server = Some(flow.remote.to_ip());
    steering.steer(server, 80, Role::Listener).unwrap();
    let header = Header {
        flags: Flags::SYN,
        ..Header::default()
    };
    let mut syn = [0; 128];
    let envelope = Envelope::new([2; 6], Hop::untagged([4; 6]), &flow);
    let len = write_segment(&mut syn, &envelope, &header, &[], &[]);
    let mut program = Program {
        master_key: [9; 16],
        checksums: Checksums::Verify,
        answering: None,
    };

    for (seconds, epoch, mtu) in [(63, 0, 1500), (64, 1, 1500), (65, 1, 1400), (128, 2, 1400)] {
        let state = Some((Duration::from_secs(seconds), (mtu, [64; 2]), false));
        program.set(&steering, state).unwrap();
        let answer = steering.test_run(&syn[..len], 1).unwrap().frame;
        let Ok(Packet::Tcp(syn_ack)) = parse(&answer, Checksums::Verify) else {
            panic!("not a segment: {answer:02x?}");
        };
        let (key, offer) = (epoch_key(&[9; 16], epoch), SynOptions::default());
        let expected = cookie::make(key, epoch, &flow.reversed(), header.seq, &offer);
        assert_eq!(syn_ack.header.seq, expected);
        assert_eq!(syn_ack.syn_options().mss, Some(mtu - 40));
    }
    program.set(&steering, None).unwrap();
    let outcome = steering.test_run(&syn[..len], 1).unwrap();
    assert_ne!(outcome.action, Action::Transmit);
}
