//! The stack's end of the socket. Only these threads ever wait for a client.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::unistd::{Uid, geteuid};
use shunt_ipc::inspect::Query;
use shunt_ipc::inspect::socket::{OTHER_VERSION, TIMEOUT, reply, write_line};
use shunt_ipc::{Interface, Peer, Service, abstract_address};
use socket2::{Domain, Socket, Type};

use super::{frames, listing, lists, snapshot};
use crate::hot_restart::claim_listener;
use crate::operate::clients;
use crate::operate::running::Running;

const MOST_CLIENTS: usize = 16;
const LONGEST_REQUEST: u64 = 4096;
/// A server that has just left the interface may still be exiting.
const BIND_TIMEOUT: Duration = Duration::from_secs(2);
const BIND_INTERVAL: Duration = Duration::from_millis(50);

pub(in crate::operate) struct Inspection {
    name: String,
    listener: Option<Socket>,
    /// The user who started the stack. One that it became may be shared with other services.
    owner: Uid,
}

fn listen(name: &str) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&abstract_address(name)?)?;
    claim_listener(&socket)?;
    Ok(socket)
}

/// Any local user can take the name. That must not keep us from serving, nor from having it later.
fn listen_once_free(name: &str, running: &Running) -> Option<Socket> {
    let mut warned = false;
    loop {
        match listen(name) {
            Ok(listener) => return Some(listener),
            Err(error) if !warned && running.started.elapsed() > BIND_TIMEOUT => {
                warned = true;
                tracing::warn!(
                    %error,
                    "stats, conns, top and capture will not work while another process has their \
                     socket: `ss -xlp` shows which"
                );
            }
            Err(_) => {}
        }
        if !running.pause(BIND_INTERVAL) {
            return None;
        }
    }
}

impl Inspection {
    pub(in crate::operate) fn open(interface: &Interface, inherited: Option<Socket>) -> Self {
        let [name, _] = interface.socket_names(Service::Inspection);
        let inherited = inherited.filter(|listener| claim_listener(listener).is_ok());
        Self {
            listener: inherited.or_else(|| listen(&name).ok()),
            name,
            owner: geteuid(),
        }
    }

    pub(in crate::operate) fn listener(&self) -> Option<&Socket> {
        self.listener.as_ref()
    }

    /// Answers root and the owner until the stack ends.
    pub(in crate::operate) fn serve(self, running: &Running) {
        let admit = |stream: &UnixStream, others: &[_]| {
            let others = others.len();
            let refusal = if !Peer::of(stream).is_ok_and(|peer| peer.is_root_or(self.owner)) {
                "only the server's owner may look inside it: run this with sudo"
            } else if others >= MOST_CLIENTS {
                "too many commands are watching the server: end one of them"
            } else {
                return true;
            };
            // A refusal is short, so writing it cannot block.
            let _ = write_line(stream, &Err::<(), _>(refusal));
            false
        };
        if let Some(listener) = self
            .listener
            .or_else(|| listen_once_free(&self.name, running))
        {
            clients::serve(listener, running, admit, |stream| answer(stream, running));
        }
    }
}

fn answer(stream: &UnixStream, running: &Running) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut line = String::new();
    BufReader::new(stream.take(LONGEST_REQUEST)).read_line(&mut line)?;
    let Ok(request) = serde_json::from_str(&line) else {
        return write_line(stream, &Err::<(), _>(OTHER_VERSION));
    };
    let (stack, grant) = (&running.stack, || reply(stream, Ok(())));
    match request {
        Query::Stats => grant().and_then(|()| reply(stream, snapshot::take(running))),
        Query::RoundTrips => grant().and_then(|()| reply(stream, listing::round_trips(stack))),
        Query::Connections(filter) => grant().and_then(|()| listing::send(stream, stack, &filter)),
        Query::HeaviestClients => {
            grant().and_then(|()| reply(stream, listing::heaviest_clients(stack)))
        }
        Query::ListEntries(list) => grant().and_then(|()| lists::send(stream, stack, list)),
        Query::ChangeList(change) => {
            grant().and_then(|()| reply(stream, lists::change(stream, stack, change)))
        }
        Query::Capture { port } => frames::stream(stream, running, port),
    }
}
