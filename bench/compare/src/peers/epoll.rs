//! A minimal epoll server: one read and one write for each batch of requests.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use socket2::Socket;

use super::{READ_SIZE, announce_ready, answer, check};

pub fn serve(listener: &Socket) -> io::Result<()> {
    // SAFETY: the call takes no pointers, and its result is a descriptor that nothing else owns.
    let epoll = unsafe { OwnedFd::from_raw_fd(check(libc::epoll_create1(0))?) };
    listener.set_nonblocking(true)?;
    watch(&epoll, listener)?;
    announce_ready();

    let mut by_descriptor: Vec<Option<Socket>> = Vec::new();
    let mut events = [libc::epoll_event { events: 0, u64: 0 }; 512];
    let mut buffer = [0; READ_SIZE];
    loop {
        let room = events.len() as libc::c_int;
        // SAFETY: `events` has room for as many as the call is told.
        let ready = unsafe { libc::epoll_wait(epoll.as_raw_fd(), events.as_mut_ptr(), room, -1) };
        for event in &events[..ready.max(0) as usize] {
            let descriptor = event.u64 as usize;
            if descriptor != listener.as_raw_fd() as usize {
                by_descriptor[descriptor].take_if(|socket| !respond(socket, &mut buffer));
                continue;
            }
            while let Ok((socket, _)) = listener.accept4(libc::SOCK_NONBLOCK) {
                if respond(&socket, &mut buffer) {
                    watch(&epoll, &socket)?;
                    let index = socket.as_raw_fd() as usize;
                    by_descriptor.resize_with(by_descriptor.len().max(index + 1), || None);
                    by_descriptor[index] = Some(socket);
                }
            }
        }
    }
}

fn watch(epoll: &OwnedFd, socket: &Socket) -> io::Result<()> {
    let (epoll, socket) = (epoll.as_raw_fd(), socket.as_raw_fd());
    let mut event = libc::epoll_event {
        events: libc::EPOLLIN as u32,
        u64: socket as u64,
    };
    // SAFETY: `event` outlives the call.
    check(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, socket, &mut event) }).map(drop)
}

/// Whether the connection stays open.
fn respond(mut socket: &Socket, buffer: &mut [u8]) -> bool {
    let answer = match socket.read(buffer) {
        Ok(0) => return false,
        Ok(len) => answer(&buffer[..len]),
        Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
    };
    // Holding the last reply back lets the FIN ride on it.
    let flags = if answer.then_close { libc::MSG_MORE } else { 0 };
    let sent = socket.send_with_flags(answer.bytes, flags);
    sent.is_ok_and(|len| len == answer.bytes.len()) && !answer.then_close
}
