//! An ordinary client on the Linux stack, which checks every byte that it gets.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

use crate::peers::check;

/// A wrong byte is an error of the kind `InvalidData`, and nothing else is.
pub struct KernelClient(BufReader<TcpStream>);

fn require(holds: bool, problem: &'static str) -> io::Result<()> {
    let wrong = || io::Error::new(ErrorKind::InvalidData, problem);
    holds.then_some(()).ok_or_else(wrong)
}

impl KernelClient {
    pub fn new(stream: TcpStream, timeout: Duration) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    /// The segments that the kernel has sent again on this connection.
    pub fn retransmissions(&self) -> io::Result<u32> {
        // SAFETY: it is a C structure of integers, for which zero is valid.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        let (fd, mut len) = (self.stream().as_raw_fd(), size_of_val(&info) as _);
        let place = (&raw mut info).cast();
        // SAFETY: the kernel writes at most `len` bytes to `info`, and both outlive the call.
        check(unsafe { libc::getsockopt(fd, libc::SOL_TCP, libc::TCP_INFO, place, &mut len) })?;
        Ok(info.tcpi_total_retrans)
    }

    /// `target` is a method and a path. Each of `fields` ends in CRLF.
    pub fn request(&mut self, target: &str, fields: &str, body: &[u8]) -> io::Result<()> {
        let head = format!("{target} HTTP/1.1\r\nHost: test\r\n{fields}\r\n");
        self.stream().write_all(&[head.as_bytes(), body].concat())
    }

    pub fn expect(&mut self, body: &[u8]) -> io::Result<()> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut head)? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        let length = format!("\r\nContent-Length: {}\r\n", body.len());
        let is_right = head.starts_with("HTTP/1.1 200 OK\r\n") && head.contains(&length);
        require(is_right, "a wrong header")?;
        let mut received = vec![0; body.len()];
        self.0.read_exact(&mut received)?;
        require(received == body, "a wrong body")
    }

    pub fn get_plaintext(&mut self, fields: &str) -> io::Result<()> {
        self.request("GET /plaintext", fields, &[])?;
        self.expect(b"Hello, World!")
    }

    pub fn await_close(mut self) -> io::Result<()> {
        require(self.0.read(&mut [0])? == 0, "bytes after the last reply")
    }
}
