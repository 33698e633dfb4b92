//! An endless source on one port and a sink on another, on Shunt or on Linux.

use std::io::{self, Read, Write};
use std::thread;

use shunt::{Builder, Bytes, Connection, Handler};
use socket2::Socket;

use super::{announce_ready, listener};

pub const SOURCE_PORT: u16 = 19;
pub const SINK_PORT: u16 = 9;
const BLOCK: usize = 128 << 10;

struct Bulk(Bytes);

impl Handler for Bulk {
    type State = ();

    fn connected(&mut self, connection: &mut Connection<'_>, state: &mut ()) {
        if connection.local_addr().port() == SOURCE_PORT {
            self.writable(connection, state);
        }
    }

    fn data(&mut self, _: &mut Connection<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn writable(&mut self, connection: &mut Connection<'_>, (): &mut ()) {
        while connection.send_shared(&self.0) == BLOCK {}
    }
}

pub fn on_shunt(builder: Builder) -> io::Result<()> {
    let builder = builder.listen(SOURCE_PORT).listen(SINK_PORT);
    let stack = builder.start(|_| Bulk(vec![1; BLOCK].into()))?;
    announce_ready();
    stack.wait()
}

pub fn on_linux(interface: &str) -> io::Result<()> {
    let source = listener(interface, SOURCE_PORT)?;
    let sink = listener(interface, SINK_PORT)?;
    announce_ready();
    thread::spawn(move || one_at_a_time(&source, |socket, block| socket.write(block)));
    one_at_a_time(&sink, |socket, block| socket.read(block))
}

fn one_at_a_time(
    listener: &Socket,
    transfer: fn(&mut Socket, &mut [u8]) -> io::Result<usize>,
) -> io::Result<()> {
    let mut block = vec![1; BLOCK];
    loop {
        let (mut socket, _) = listener.accept()?;
        while let Ok(1..) = transfer(&mut socket, &mut block) {}
    }
}
