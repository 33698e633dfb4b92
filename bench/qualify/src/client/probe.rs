//! Verified exchanges from the kernel's TCP, so that the checks do not depend on Shunt's.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::console::would_block;
use crate::control::start_connecting;
use crate::exchange::Exchange;

#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub interface: &'a str,
    pub server: SocketAddr,
    /// For any progress.
    pub timeout: Duration,
    pub cancelled: &'a AtomicBool,
}

impl Probe<'_> {
    /// Makes the exchanges one after another, on one new connection.
    pub fn run(&self, exchanges: &[Exchange]) -> io::Result<()> {
        let stream = start_connecting(self.interface, self.server)?;
        exchanges
            .iter()
            .try_for_each(|it| self.exchange(&stream, *it))
    }

    fn exchange(&self, mut stream: &TcpStream, exchange: Exchange) -> io::Result<()> {
        let (header, mut upload, mut download) = exchange.begin();
        let mut header = &header[..];
        while !header.is_empty() {
            header = &header[self.retry(|| stream.write(header))?..];
        }
        while !upload.is_done() {
            let len = self.retry(|| stream.write(upload.next_bytes()))?;
            upload.advance(len);
        }
        let mut buffer = vec![0; 64 << 10];
        while !download.is_done() {
            let len = self.retry(|| stream.read(&mut buffer))?;
            let verified = download.verify(&buffer[..len]);
            verified.map_err(|_| io::Error::other("the client received wrong bytes"))?;
        }
        Ok(())
    }

    fn retry(&self, mut transfer: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
        let start = Instant::now();
        while start.elapsed() < self.timeout && !self.cancelled.load(Ordering::Relaxed) {
            match transfer() {
                Ok(0) => return Err(io::Error::other("the server closed the connection")),
                Err(error) if would_block(&error) => {}
                outcome => return outcome,
            }
        }
        Err(io::Error::other(format!(
            "no progress for {:?}",
            self.timeout
        )))
    }
}
