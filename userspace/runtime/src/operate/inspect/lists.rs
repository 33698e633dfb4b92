//! Showing and changing the allow and deny lists.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;

use shunt_ipc::inspect::socket::reply;
use shunt_ipc::inspect::{ListChange, ListName, ListedPrefix};

use crate::Stack;

const PAGE: usize = 1024;
/// Room for as many of the longest prefixes as the lists hold.
const LONGEST_CHANGE: u64 = 64 << 20;

pub(super) fn send(stream: &UnixStream, stack: &Stack, list: ListName) -> io::Result<()> {
    let mut after = None;
    loop {
        let page = stack.list_entries(list, after, PAGE);
        let Some(last) = page.last() else {
            return reply(stream, Ok(None::<()>));
        };
        after = Some(last.prefix);
        let page = page.iter().map(|entry| ListedPrefix {
            prefix: entry.prefix.to_string(),
            configured: entry.is_configured,
            expires_in_ms: entry.expires_in.map(|time| time.as_millis() as u64),
        });
        reply(stream, Ok(Vec::from_iter(page)))?;
    }
}

/// `None` asks the client to try again, when a hot restart is over.
pub(super) fn change(
    stream: &UnixStream,
    stack: &Stack,
    change: ListChange,
) -> io::Result<Option<usize>> {
    let mut line = String::new();
    BufReader::new(stream.take(LONGEST_CHANGE)).read_line(&mut line)?;
    if stack.lifecycle().new_process().is_some() {
        return Ok(None);
    }
    let texts: Vec<&str> = serde_json::from_str(&line).map_err(|_| {
        io::Error::other("the prefixes are cut short, or more than the lists hold: use fewer")
    })?;
    let prefixes: Result<Vec<_>, _> = texts.into_iter().map(str::parse).collect();
    match stack.change_list(change, &prefixes.map_err(io::Error::other)?) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Ok(None),
        outcome => outcome.map(Some),
    }
}
