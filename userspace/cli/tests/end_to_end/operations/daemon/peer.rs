//! A Linux client of the test's service.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;

use shunt_testbed::Host;

use crate::support::http::connect;
use crate::support::server::{Outcome, TIMEOUT};

/// A client's first byte, which says what the service is to do after its greeting.
#[derive(Clone, Copy)]
pub enum Order {
    Echo,
    /// Write [`LAST_WORDS`] bytes of the pattern, and then nothing.
    WriteSome,
    /// Write the pattern for ever.
    Flood,
    /// Wait for more bytes, and leave them unread.
    Ignore,
    /// Connect to the client's host at [`ORIGIN_PORT`], and copy both ways.
    Proxy,
}

impl Order {
    pub const ALL: [Self; 5] = [
        Self::Echo,
        Self::WriteSome,
        Self::Flood,
        Self::Ignore,
        Self::Proxy,
    ];
}

/// Less than any send buffer, and more than a client's smallest receive buffer.
pub const LAST_WORDS: usize = 12_000;
pub const ORIGIN_PORT: u16 = 9000;

pub fn pattern(len: usize) -> Vec<u8> {
    (0..251).cycle().take(len).collect()
}

pub struct Peer {
    pub stream: TcpStream,
    pub greeting: String,
}

impl Peer {
    pub fn open(host: &Host, server: SocketAddr, order: Order) -> Outcome<Self> {
        Self::greeted(connect(host, server)?, order)
    }

    pub fn greeted(mut stream: TcpStream, order: Order) -> Outcome<Self> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        stream.set_nodelay(true)?;
        stream.write_all(&[order as u8])?;
        let (mut greeting, mut byte) = (String::new(), [0]);
        while stream.read_exact(&mut byte).map(|()| byte != *b"\n")? {
            greeting.push(byte[0].into());
        }
        Ok(Self { stream, greeting })
    }

    pub fn echo(&mut self, len: usize) -> Outcome {
        self.echo_bytes(&pattern(len))
    }

    pub fn echo_bytes(&mut self, sent: &[u8]) -> Outcome {
        let (mut stream, mut received) = (&self.stream, vec![0; sent.len()]);
        thread::scope(|scope| {
            scope.spawn(move || stream.write_all(sent));
            stream.read_exact(&mut received)
        })?;
        assert!(received == sent, "the echo differs");
        Ok(())
    }

    /// Reads the first `len` bytes of the pattern.
    pub fn expect_pattern(&mut self, len: usize) -> Outcome {
        let mut received = vec![0; len];
        self.stream.read_exact(&mut received)?;
        assert!(received == pattern(len), "the bytes differ");
        Ok(())
    }

    /// How the connection ends, if no byte comes first: `Ok` is a FIN.
    pub fn end(&mut self) -> Result<(), io::ErrorKind> {
        let len = self.stream.read(&mut [0]).map_err(|error| error.kind())?;
        assert_eq!(len, 0, "the connection has not ended");
        Ok(())
    }
}
