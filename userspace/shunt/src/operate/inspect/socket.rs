//! The socket's name, and the lines that both ends write.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::net::if_::{if_indextoname, if_nametoindex};
use serde::Serialize;
use shunt_host::Facts;
use socket2::SockAddr;

/// Longer than the server waits for a worker.
pub(super) const PATIENCE: Duration = Duration::from_secs(15);
pub(super) const OTHER_VERSION: &str = "the server is of another version: restart it";

/// The name that the socket goes by, whichever of the interface's names was given.
pub(in crate::operate) fn primary_name(interface: &str) -> Option<String> {
    match if_nametoindex(interface).and_then(if_indextoname) {
        Ok(name) => name.into_string().ok(),
        // An alternative name can be too long for that call.
        Err(_) => Some(
            Facts::observe(interface, &[])
                .ok()?
                .interface()
                .name
                .clone(),
        ),
    }
}

pub(super) fn address(primary_name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0shunt/{primary_name}"))
}

pub(super) fn write_line(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Sends an answer or its error, and returns that error too.
pub(super) fn reply<T: Serialize>(stream: &UnixStream, answer: io::Result<T>) -> io::Result<()> {
    write_line(stream, &answer.as_ref().map_err(io::Error::to_string))?;
    answer.map(drop)
}
