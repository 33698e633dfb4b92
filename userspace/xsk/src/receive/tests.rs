//! The test plays the kernel, on the rings of a socket that is not bound.

use super::*;
use crate::Options;

/// In zero-copy a frame arrives in the driver's own pieces, of which any may be empty.
#[test]
fn a_frame_that_is_split_anywhere_arrives_whole() {
    let options = Options {
        receive_frames: 8,
        transmit_frames: 8,
        ..Options::for_mtu(9000, None)
    };
    let unbound = || Socket::unbound(0, &options).unwrap();
    let socket = Arc::new(shunt_testbed::Namespace::new().unwrap().enter(unbound));
    let mut receiver = Receiver::new(Arc::clone(&socket));
    let deliver = |piece: &[u8], is_continued: bool| {
        let position = socket.rx.produced();
        let descriptor = Descriptor {
            address: options.address_of(position % options.receive_frames),
            len: piece.len() as u32,
            options: libc::XDP_PKT_CONTD * u32::from(is_continued),
        };
        // SAFETY: the kernel does not use these rings, and each batch is dropped before the next.
        unsafe {
            (*socket.bytes_of(descriptor.address, piece.len())).copy_from_slice(piece);
            socket.rx.write(position, descriptor);
        }
        socket.rx.set_produced(position + 1);
    };
    let frame = Vec::from_iter(0..80);
    for first in 0..=frame.len() {
        for second in first..=frame.len() {
            deliver(&frame[..first], true);
            deliver(&frame[first..second], true);
            deliver(&frame[second..], false);
            deliver(b"next", false);
            let batch = receiver.receive().unwrap();
            assert_eq!(Vec::from_iter(batch.frames()), [&frame[..], b"next"]);
        }
    }
}
