//! Answers each four-byte number with that many bytes, on Shunt or on Linux.

use std::io::{self, Read, Write};
use std::thread;

use shunt::{Builder, Connection, Handler};
use socket2::Socket;

use super::{announce_ready, listener};

pub const EXCHANGE_PORT: u16 = 7000;
static REPLY: [u8; 1 << 18] = [0; _];

fn reply_length(request: [u8; 4]) -> usize {
    REPLY.len().min(u32::from_be_bytes(request) as usize)
}

struct Exchange;

impl Handler for Exchange {
    /// The bytes that are still to be sent.
    type State = usize;

    fn data(&mut self, connection: &mut Connection<'_>, owed: &mut usize, bytes: &[u8]) -> usize {
        let Some(request) = bytes.first_chunk().filter(|_| *owed == 0) else {
            return 0;
        };
        *owed = reply_length(*request);
        self.writable(connection, owed);
        request.len()
    }

    fn writable(&mut self, connection: &mut Connection<'_>, owed: &mut usize) {
        *owed -= connection.send(&REPLY[..*owed]);
    }
}

pub fn on_shunt(builder: Builder) -> io::Result<()> {
    let stack = builder.listen(EXCHANGE_PORT).start(|_| Exchange)?;
    announce_ready();
    stack.wait()
}

pub fn on_linux(interface: &str) -> io::Result<()> {
    let listener = listener(interface, EXCHANGE_PORT)?;
    listener.set_tcp_nodelay(true)?;
    announce_ready();
    loop {
        let (socket, _) = listener.accept()?;
        thread::spawn(move || answer(socket));
    }
}

fn answer(mut socket: Socket) -> io::Result<()> {
    let mut request = [0; 4];
    loop {
        socket.read_exact(&mut request)?;
        socket.write_all(&REPLY[..reply_length(request)])?;
    }
}
