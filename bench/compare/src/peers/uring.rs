//! A minimal io_uring server: multishot accept and receive, a ring of provided buffers, and one
//! system call for each round of completions.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::squeue::{Entry, Flags};
use io_uring::types::{BufRingEntry, Fd};
use io_uring::{IoUring, cqueue, opcode};
use socket2::Socket;

use super::{READ_SIZE, announce_ready, answer};

const BUFFERS: u16 = 1024;
const GROUP: u16 = 0;

// What a completion is for. Its descriptor is in the bits below.
const IGNORED: u64 = 0;
const ACCEPT: u64 = 1 << 32;
/// Not multishot, since a receive in progress would hold up the close of a short connection.
const FIRST_RECEIVE: u64 = 2 << 32;
const RECEIVE: u64 = 3 << 32;

#[repr(C, align(65536))]
struct Shared {
    entries: [BufRingEntry; BUFFERS as usize],
    buffers: [[u8; READ_SIZE]; BUFFERS as usize],
}

/// Memory that the kernel receives into. It is never freed.
struct BufferRing {
    shared: *mut Shared,
    tail: u16,
}

impl BufferRing {
    fn register(ring: &IoUring) -> io::Result<Self> {
        let shared = Box::into_raw(Box::<Shared>::new_zeroed()).cast::<Shared>();
        let submitter = ring.submitter();
        // SAFETY: the entries are first in `shared`, aligned to a page, zeroed and never freed.
        unsafe { submitter.register_buf_ring_with_flags(shared as u64, BUFFERS, GROUP, 0)? };
        let mut buffers = Self { shared, tail: 0 };
        (0..BUFFERS).for_each(|id| buffers.give(id));
        Ok(buffers)
    }

    fn give(&mut self, id: u16) {
        // SAFETY: there are as many entries as buffers, so the one at the tail is not the kernel's
        // until the store, and the tail is an aligned field that only this thread writes.
        unsafe {
            let entry = &mut (*self.shared).entries[usize::from(self.tail % BUFFERS)];
            entry.set_addr(&raw const (*self.shared).buffers[usize::from(id)] as u64);
            entry.set_len(READ_SIZE as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            let tail = BufRingEntry::tail(self.shared.cast()).cast_mut();
            AtomicU16::from_ptr(tail).store(self.tail, Ordering::Release);
        }
    }

    /// Reads the buffer that a completion names, and gives it back.
    fn read<R>(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8]) -> R) -> R {
        // SAFETY: the kernel has finished with this buffer until it is given back.
        let buffer = unsafe { &(*self.shared).buffers[usize::from(id)] };
        let result = read(&buffer[..len]);
        self.give(id);
        result
    }
}

pub fn serve(listener: &Socket) -> io::Result<()> {
    let mut builder = IoUring::builder();
    let mut ring = (builder.setup_single_issuer().setup_defer_taskrun()).build(4096)?;
    let mut buffers = BufferRing::register(&ring)?;
    let accept = opcode::AcceptMulti::new(Fd(listener.as_raw_fd()));
    let accept = accept.build().user_data(ACCEPT);
    let mut work = vec![accept.clone()];
    announce_ready();
    loop {
        for entry in work.drain(..) {
            // SAFETY: entries point only at replies, which are static.
            while unsafe { ring.submission().push(&entry) }.is_err() {
                ring.submit()?;
            }
        }
        match ring.submit_and_wait(1) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for completion in ring.completion() {
            match completion.user_data() {
                IGNORED => {}
                ACCEPT => {
                    if let socket @ 0.. = completion.result() {
                        work.push(first_receive(socket));
                    }
                    if !cqueue::more(completion.flags()) {
                        work.push(accept.clone());
                    }
                }
                _ => on_received(&completion, &mut buffers, &mut work),
            }
        }
    }
}

fn first_receive(socket: RawFd) -> Entry {
    let receive = opcode::Recv::new(Fd(socket), std::ptr::null_mut(), READ_SIZE as u32);
    let entry = receive.buf_group(GROUP).build().flags(Flags::BUFFER_SELECT);
    entry.user_data(FIRST_RECEIVE | socket as u64)
}

fn on_received(completion: &cqueue::Entry, buffers: &mut BufferRing, work: &mut Vec<Entry>) {
    let socket = completion.user_data() as RawFd;
    let is_armed = cqueue::more(completion.flags());
    let quiet = |entry: Entry| entry.flags(Flags::SKIP_SUCCESS).user_data(IGNORED);
    let close = || quiet(opcode::Close::new(Fd(socket)).build());
    let len = completion.result().max(0) as usize;
    let answer = cqueue::buffer_select(completion.flags()).map(|id| buffers.read(id, len, answer));

    if let Some(answer) = answer.filter(|_| len > 0) {
        let send = opcode::Send::new(Fd(socket), answer.bytes.as_ptr(), answer.bytes.len() as u32);
        if answer.then_close {
            // Holding the last reply back lets the FIN ride on it.
            work.push(quiet(send.flags(libc::MSG_MORE).build()).flags(Flags::IO_HARDLINK));
            let shutdown = || quiet(opcode::Shutdown::new(Fd(socket), libc::SHUT_WR).build());
            return work.push(if is_armed { shutdown() } else { close() });
        }
        work.push(quiet(send.build()));
    } else if completion.result() != -libc::ENOBUFS {
        return work.push(close());
    }
    if !is_armed {
        let receive = opcode::RecvMulti::new(Fd(socket), GROUP).build();
        work.push(receive.user_data(RECEIVE | socket as u64));
    }
}
