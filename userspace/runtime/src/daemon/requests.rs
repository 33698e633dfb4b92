//! Answering a process's requests.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt_ipc::control::{Reply, Request, StreamId, VERSION, is_left_to_kernel};
use shunt_ipc::inspect::AttachedProcess;
use shunt_ipc::printable;
use socket2::Socket;

use super::proof::listening_address;
use super::sessions::{Registration, Sessions};
use crate::channels::RelaySockets;
use crate::errors::error_number;
use crate::operate::describe_connection;
use crate::shared::untrusted::Untrusted;

/// A process that has lost a port keeps its others this long, for its replacement to take them.
const REPLACEMENT_TIMEOUT: Duration = Duration::from_secs(1);

type Answer = io::Result<(Reply, Vec<OwnedFd>)>;

fn done() -> Answer {
    Ok((Reply::Done, Vec::new()))
}

pub(super) fn refusal(error: &io::Error) -> Reply {
    Reply::Refused {
        error: error_number(error),
        reason: error.to_string(),
    }
}

impl Sessions {
    /// An error means that the session must end.
    pub(super) fn answer(
        &mut self,
        number: u32,
        message: Request,
        socket: Option<Untrusted<Socket>>,
        sender: Option<(u32, u32)>,
    ) -> io::Result<()> {
        let is_for_successor = matches!(
            message,
            Request::Listen { .. }
                | Request::TakeListener { .. }
                | Request::Fork { inherits: false }
        );
        let answer = match message {
            _ if self.has_moved && is_for_successor => Ok((Reply::Retry, Vec::new())),
            Request::Hello { version } if (1..=VERSION).contains(&version) => done(),
            Request::Hello { version } => Err(io::Error::new(
                ErrorKind::Unsupported,
                format!(
                    "this program speaks protocol {version}, and the daemon only up to {VERSION}: \
                     upgrade it with `shunt daemon --replace`"
                ),
            )),
            Request::OpenChannel { worker } => self.open_channel(number, worker, sender),
            Request::Listen { listener, backlog } => self.listen(number, listener, backlog, socket),
            Request::TakeListener { listener, address } => {
                self.take_listener(number, listener, address, sender)
            }
            Request::Unlisten { listener } => {
                let registration = self.get(number)?.listeners.get(&listener);
                if registration.is_some_and(|it| is_left_to_kernel(&**it.socket)) {
                    self.drop_dead_listeners();
                }
                self.unregister(number, listener);
                done()
            }
            Request::Fork { inherits } => {
                (self.fork(number, inherits)).map(|(welcome, socket)| (welcome, vec![socket]))
            }
            Request::Release(stream) => {
                self.release(number, stream);
                return Ok(());
            }
            Request::Relay(stream) => self.relay(number, stream),
            Request::Status(stream) => self.status(number, stream),
            Request::TakeOver => Err(io::Error::new(
                ErrorKind::PermissionDenied,
                "only root or the daemon's own user may replace it",
            )),
        };
        let (reply, descriptors) = answer.unwrap_or_else(|error| (refusal(&error), Vec::new()));
        let descriptors = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
        // A process that leaves its replies unread has broken the protocol.
        self.get(number)?.socket.send(&reply, &descriptors)
    }

    fn open_channel(&mut self, number: u32, index: u16, sender: Option<(u32, u32)>) -> Answer {
        let (limits, workers) = (self.limits, self.workers());
        let session = self.get(number)?;
        if !workers.contains(&index) || session.channels.contains(&index) {
            return Err(ErrorKind::InvalidInput.into());
        }
        let (pid, uid) = sender.unwrap_or((session.process, session.user.as_raw()));
        session.process = pid;
        let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        let name = printable(&String::from_utf8_lossy(&name)).replace('\n', "");
        let process = AttachedProcess { pid, uid, name };
        let listeners = session.listeners.iter();
        let listeners = Vec::from_iter(listeners.map(|(listener, it)| (*listener, it.address)));
        let files = self.on_worker(index, move |_, worker| {
            let (channel, files) = worker.add_channel(number, process, limits)?;
            for (listener, address) in listeners {
                worker.ports.join(address, (channel, listener), false);
            }
            Ok(files)
        })?;
        self.get(number)?.channels.push(index);
        let descriptors = vec![files.memory, files.worker_doorbell, files.process_doorbell];
        Ok((Reply::Channel(files.geometry), descriptors))
    }

    fn listen(
        &mut self,
        number: u32,
        listener: u32,
        backlog: u32,
        socket: Option<Untrusted<Socket>>,
    ) -> Answer {
        let socket = socket.ok_or(ErrorKind::InvalidInput)?;
        self.check_room_for_socket(number)?;
        let registration = Registration {
            address: listening_address(&socket, self.namespace, self.stack.zone())?,
            // Linux lets one more wait than it is told.
            backlog: backlog.saturating_add(1),
            socket: Arc::new(socket),
        };
        // The port's last owner may have let go of it without a word.
        if self
            .ports
            .keys()
            .any(|open| open.port() == registration.address.port())
        {
            self.drop_dead_listeners();
        }
        self.register(number, listener, registration, true)?;
        done()
    }

    fn take_listener(
        &mut self,
        number: u32,
        listener: u32,
        address: SocketAddr,
        sender: Option<(u32, u32)>,
    ) -> Answer {
        let (user, wanted) = (
            self.get(number)?.user,
            (address.ip().to_canonical(), address.port()),
        );
        // A child that has given up its parent's user has no claim to that user's other ports.
        if sender.is_none_or(|(_, sender)| sender != user.as_raw()) {
            return Err(ErrorKind::NotFound.into());
        }
        let is_wanted = |it: &Registration| (it.address.ip(), it.address.port()) == wanted;
        let mut found = Vec::new();
        for (other, session) in &self.all {
            let theirs = session.listeners.iter().filter(|(_, it)| is_wanted(it));
            let theirs = theirs.filter(|_| session.user == user && *other != number);
            found.extend(theirs.map(|(listener, it)| (*other, *listener, it.clone())));
        }
        let (_, _, registration) = found.first().ok_or(ErrorKind::NotFound)?;
        let socket = registration.socket.as_fd().try_clone_to_owned()?;
        self.register(number, listener, registration.clone(), false)?;
        for (other, listener, _) in found {
            self.unregister(other, listener);
            let session = self.get(other)?;
            let delay = match session.listeners.is_empty() {
                true => Duration::ZERO,
                false => REPLACEMENT_TIMEOUT,
            };
            session.replaced_by = Some(Instant::now() + delay);
        }
        Ok((Reply::Done, vec![socket]))
    }

    /// A process may ask about its own streams and those of its ancestors.
    fn check_hold(&mut self, number: u32, stream: StreamId) -> io::Result<()> {
        match stream.session == number || self.get(number)?.descends_from(stream.session) {
            true => Ok(()),
            false => Err(ErrorKind::NotFound.into()),
        }
    }

    fn relay(&mut self, number: u32, stream: StreamId) -> Answer {
        self.check_hold(number, stream)?;
        let sockets = RelaySockets::new().inspect_err(|error| {
            tracing::warn!(%error, "cannot relay a connection: see that lo is up, and `ulimit -n`");
        })?;
        let socket = self.on_worker(stream.worker, move |datapath, worker| {
            let (place, _) = worker.find(datapath, stream).ok_or(ErrorKind::NotFound)?;
            worker.relayed += u64::from(!worker.channels.is_relayed(place));
            worker.channels.relay(datapath, place, sockets)
        })?;
        self.release(number, stream);
        Ok((Reply::Done, vec![socket]))
    }

    fn status(&mut self, number: u32, stream: StreamId) -> Answer {
        self.check_hold(number, stream)?;
        let info = self.on_worker(stream.worker, move |datapath, worker| {
            let (place, id) = worker.find(datapath, stream).ok_or(ErrorKind::NotFound)?;
            let status = id.and_then(|id| datapath.engine.status(id));
            let status = status.ok_or_else(|| io::Error::from_raw_os_error(libc::ECONNABORTED))?;
            let mut info = describe_connection(datapath.index, &status.flow, &status);
            info.details.unread_bytes += worker.channels.unread(place);
            Ok(info)
        })?;
        Ok((Reply::Status(Box::new(info)), Vec::new()))
    }
}
