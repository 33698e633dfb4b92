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

/// A receiver that has fallen behind by all of its buffers, and has then given `returned` back.
fn overloaded(returned: usize) -> (Arc<Socket>, Receiver) {
    let unbound = || Socket::unbound(0, &Options::default()).unwrap();
    let socket = Arc::new(shunt_testbed::Namespace::new().unwrap().enter(unbound));
    let mut receiver = Receiver::new(Arc::clone(&socket));
    (0..socket.options.receive_frames).for_each(|buffer| deliver_buffer(&socket, buffer));
    (0..returned / BATCH).for_each(|_| drop(receiver.receive().unwrap()));
    (socket, receiver)
}

fn deliver_buffer(socket: &Socket, buffer: u32) {
    let descriptor = Descriptor {
        address: socket.options.address_of(buffer),
        len: 60,
        options: 0,
    };
    // SAFETY: the kernel does not use these rings, and this one has room for twice the buffers.
    unsafe { socket.rx.write(socket.rx.produced(), descriptor) };
    socket.rx.set_produced(socket.rx.produced() + 1);
}

#[test]
fn nothing_is_received_once_a_driver_has_delivered_a_buffer_twice() {
    for returned in [0, BATCH, 16 * BATCH] {
        let (socket, mut receiver) = overloaded(returned);
        deliver_buffer(&socket, socket.options.receive_frames - 200);
        assert!(receiver.receive().is_none() && receiver.is_broken());
        assert!(receiver.receive().is_none());
    }
}

#[test]
fn a_buffer_that_comes_again_after_its_return_is_no_repeat() {
    let (socket, mut receiver) = overloaded(0);
    let all = socket.options.receive_frames;
    for first in (0..3 * all).step_by(BATCH) {
        drop(receiver.receive().unwrap());
        let returned = (first..first + BATCH as u32).map(|position| position % all);
        returned.for_each(|buffer| deliver_buffer(&socket, buffer));
    }
    assert!(!receiver.is_broken());
}
