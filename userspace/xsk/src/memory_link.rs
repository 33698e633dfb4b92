//! A queue whose other side is a benchmark, in place of the kernel and a NIC.
//!
//! One file holds the frames, and then the four rings with the kernel's layout. [`Receiver`] and
//! [`Transmitter`] use them as they do a socket's in zero-copy mode. [`MemoryNic`] plays the driver.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use crate::mapping::Mapping;
use crate::ring::{Descriptor, Ring};
use crate::socket::ring_size;
use crate::{CopyMode, Options, Receiver, Socket, Transmitter};

/// As in the kernel, each position has a cache line of its own.
const LAYOUT: libc::xdp_ring_offset = libc::xdp_ring_offset {
    producer: 0,
    consumer: 128,
    flags: 196,
    desc: 320,
};
/// Room for any of the rings, and a multiple of every page size.
const RING_BYTES: u64 = 1 << 20;

fn options() -> Options {
    Options {
        mode: CopyMode::ZeroCopy,
        ..Options::default()
    }
}

fn file_len() -> u64 {
    options().mapped_bytes() as u64 + 4 * RING_BYTES
}

/// The file stands in for the socket too. It is always readable, so a worker never sleeps.
fn map(file: &File) -> io::Result<Socket> {
    if file.metadata()?.len() != file_len() {
        return Err(io::Error::other("the file is not a memory link"));
    }
    let (fd, options) = (file.as_fd(), options());
    let offset = |ring: u64| options.mapped_bytes() as u64 + ring * RING_BYTES;
    let receive = ring_size(options.receive_frames);
    let transmit = ring_size(options.transmit_frames);
    Ok(Socket {
        rx: Ring::map(fd, offset(0), &LAYOUT, receive)?,
        fill: Ring::map(fd, offset(1), &LAYOUT, receive)?,
        tx: Ring::map(fd, offset(2), &LAYOUT, transmit)?,
        completion: Ring::map(fd, offset(3), &LAYOUT, transmit)?,
        frames: Mapping::new(fd, 0, options.mapped_bytes())?,
        options,
        socket: file.try_clone()?.into(),
        memory: file.try_clone()?,
    })
}

/// The server's side of the link in `file`.
///
/// # Safety
/// The file is a [`MemoryNic`]'s, which is trusted as the kernel is, and nothing else serves it.
pub unsafe fn serve_memory_link(file: &File) -> io::Result<(Receiver, Transmitter)> {
    let socket = Arc::new(map(file)?);
    // SAFETY: the caller guarantees that the rings have no other user.
    Ok(unsafe { socket.take_rings() })
}

/// The driver's side of a memory link. It uses the receive frames in the order of the fill ring,
/// as a NIC does.
#[derive(Debug)]
pub struct MemoryNic {
    socket: Socket,
    /// In the fill ring and the RX ring.
    received: u32,
    /// In the TX ring and the completion ring.
    sent: u32,
}

impl MemoryNic {
    pub fn new() -> io::Result<Self> {
        let socket = map(&crate::sys::new_memory(0, file_len() as usize, false)?)?;
        socket.fill_with_all_frames();
        Ok(Self {
            socket,
            received: 0,
            sent: 0,
        })
    }

    pub fn file(&self) -> &File {
        &self.socket.memory
    }

    /// Has `write` make a frame and return its length. The server sees it after
    /// [`publish`](Self::publish). False if the fill ring is empty.
    pub fn receive(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        let (socket, options) = (&self.socket, &self.socket.options);
        if socket.fill.produced() == self.received {
            return false;
        }
        // SAFETY: the server has produced this entry, and it is not yet consumed.
        let given = unsafe { socket.fill.read(self.received) };
        // The kernel keeps only the buffer's number, whatever the offset in it.
        let address = options.address_of((given / u64::from(options.frame_size)) as u32);
        // SAFETY: the server does not touch a buffer between the fill ring and the RX ring.
        let len = write(unsafe { &mut *socket.bytes_of(address, options.buffer_capacity()) });
        let descriptor = Descriptor {
            address,
            len: len.min(options.buffer_capacity()) as u32,
            options: 0,
        };
        // SAFETY: this is the only producer, and the ring has room for every frame.
        unsafe { socket.rx.write(self.received, descriptor) };
        self.received = self.received.wrapping_add(1);
        true
    }

    pub fn publish(&mut self) {
        self.socket.fill.set_consumed(self.received);
        self.socket.rx.set_produced(self.received);
    }

    /// Whether the server has finished with every frame that was published.
    pub fn is_rx_empty(&self) -> bool {
        self.socket.rx.consumed() == self.received
    }

    /// How many frames wait in the TX ring.
    pub fn tx_waiting(&self) -> u32 {
        self.socket.tx.produced().wrapping_sub(self.sent)
    }

    /// Shows `each` the frames in the TX ring, and completes them.
    pub fn transmit(&mut self, mut each: impl FnMut(&[u8])) {
        for _ in 0..self.tx_waiting() {
            // SAFETY: the server has produced the entry, and leaves its buffer alone until the
            // completion. This is that ring's only producer, and it has room for every frame.
            unsafe {
                let frame = self.socket.tx.read(self.sent);
                each(&*self.socket.bytes_of(frame.address, frame.len as usize));
                self.socket.completion.write(self.sent, frame.address);
            }
            self.sent = self.sent.wrapping_add(1);
        }
        self.socket.tx.set_consumed(self.sent);
        self.socket.completion.set_produced(self.sent);
    }
}
