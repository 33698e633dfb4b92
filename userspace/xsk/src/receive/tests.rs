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

#[test]
fn nothing_is_received_from_a_driver_that_delivers_more_buffers_than_it_was_given() {
    let all = crate::Options::default().receive_frames;
    for (delivered, is_broken) in [(all, false), (all + 1, true)] {
        let nic = crate::MemoryNic::new().unwrap();
        // SAFETY: nothing else serves this link. Its descriptors are of empty frames.
        let (mut receiver, _) = unsafe { crate::serve_memory_link(nic.file()) }.unwrap();
        receiver.socket.rx.set_produced(delivered);
        assert_eq!(receiver.receive().is_none(), is_broken);
        assert_eq!(receiver.is_broken(), is_broken);
    }
}
