//! The lines that both ends write.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::Serialize;

/// Longer than the server waits for a worker.
pub const TIMEOUT: Duration = Duration::from_secs(15);
pub const OTHER_VERSION: &str = "the server is of another version: restart it";

pub fn write_line(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Sends an answer or its error, and returns that error too.
pub fn reply<T: Serialize>(stream: &UnixStream, answer: io::Result<T>) -> io::Result<()> {
    write_line(stream, &answer.as_ref().map_err(io::Error::to_string))?;
    answer.map(drop)
}
