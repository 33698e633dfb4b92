//! The server's end of the control socket. Only these threads ever wait for a client.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::Uid;
use serde::Serialize;
use shunt_testbed::wait_until;

use super::{
    PATIENCE, Request, RoundTrips, Snapshot, address, connections, frames, peer_user, write_line,
};
use crate::serve::Running;
use crate::serve::clients::Clients;

const MOST_CLIENTS: usize = 16;
const LONGEST_REQUEST: u64 = 4096;
/// A server that has just left the interface may still be exiting.
const BIND_PATIENCE: Duration = Duration::from_secs(2);

/// Serves the socket for as long as the process lives. Only root and `owner` may use it.
pub fn start(running: Arc<Running>, owner: Uid) -> io::Result<Clients> {
    let address = address(&running.interface)?;
    let listener = wait_until(BIND_PATIENCE, || UnixListener::bind_addr(&address).ok())
        .map_or_else(|| UnixListener::bind_addr(&address), Ok)?;
    let permitted = move |stream: &UnixStream| {
        peer_user(stream).is_ok_and(|user| user == owner || user.is_root())
    };
    let clients = Clients::new("shunt-inspect", MOST_CLIENTS);
    clients.accept_in_background(move |clients| {
        let (stream, _) = listener.accept()?;
        // A refusal is short, so writing it cannot block.
        let refuse = |why: &str| drop(write_line(&stream, &Err::<(), _>(why)));
        if !permitted(&stream) {
            refuse("only the server's owner may look inside it: run this with sudo");
        } else if clients.is_full() {
            refuse("too many commands are watching the server: end one of them");
        } else {
            let running = Arc::clone(&running);
            clients.serve(move || answer(&stream, &running))?;
        }
        Ok(())
    })
}

pub(super) fn reply<T: Serialize>(stream: &UnixStream, answer: io::Result<T>) -> io::Result<()> {
    write_line(stream, &answer.as_ref().map_err(io::Error::to_string))?;
    answer.map(drop)
}

fn answer(stream: &UnixStream, running: &Running) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut line = String::new();
    BufReader::new(stream.take(LONGEST_REQUEST)).read_line(&mut line)?;
    let Ok(request) = serde_json::from_str(&line) else {
        return write_line(
            stream,
            &Err::<(), _>("the server is of another version: restart it"),
        );
    };
    let grant = || reply(stream, Ok(()));
    match request {
        Request::Stats => grant().and_then(|()| reply(stream, Snapshot::take(running))),
        Request::RoundTrips => {
            grant().and_then(|()| reply(stream, RoundTrips::sample(&running.stack)))
        }
        Request::Connections(filter) => {
            grant().and_then(|()| connections::list(stream, &running.stack, &filter))
        }
        Request::Capture { port } => frames::stream(stream, running, port),
    }
}
