//! One connection on the kernel's stack that asks for `/plaintext` and checks the reply.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(10);
const STATUS: &[u8] = b"HTTP/1.1 200 ";
const ENDING: &[u8] = b"\r\n\r\nHello, World!";

pub struct HttpClient {
    stream: TcpStream,
    request: String,
    reply: [u8; 512],
}

impl HttpClient {
    pub fn connect(server: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&server, TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self {
            stream,
            request: format!("GET /plaintext HTTP/1.1\r\nHost: {server}\r\n\r\n"),
            reply: [0; _],
        })
    }

    pub fn send_request(&mut self) -> io::Result<()> {
        self.stream.write_all(self.request.as_bytes())
    }

    pub fn read_reply(&mut self) -> io::Result<&[u8]> {
        let mut length = 0;
        while !(self.reply[..length].starts_with(STATUS) && self.reply[..length].ends_with(ENDING))
        {
            match self.stream.read(&mut self.reply[length..]) {
                Ok(0) => return Err(io::Error::other("the reply was not the one expected")),
                Ok(more) => length += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.reply[..length])
    }
}
