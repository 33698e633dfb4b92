//! A process that speaks the daemon's protocol itself, and so need not keep to it.

use std::fs::File;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;

use shunt_ipc::channel::{Claim, Command, Consumer, Cursor, Event, Interest, Producer, Region};
use shunt_ipc::control::{ControlSocket, Received, Reply, Request, StreamId, VERSION};

use super::Site;
use crate::support::server::{Outcome, eventually};

/// It has a channel to the first worker.
pub struct RawClient {
    pub control: ControlSocket,
    pub session: u32,
    pub memory: File,
    pub region: Region,
    pub commands: Producer,
    pub events: Consumer,
    worker_doorbell: OwnedFd,
    _process_doorbell: OwnedFd,
}

/// A connection that has been welcomed, and its session's number.
pub fn connect(site: &Site) -> Outcome<(ControlSocket, u32)> {
    let control = site.0.server.enter(|| {
        let interface = shunt_runtime::find_interface("server0");
        ControlSocket::connect(&interface.ok_or(io::ErrorKind::NotFound)?)
    })?;
    match control.receive_waiting()?.message {
        Reply::Welcome { session, .. } => Ok((control, session)),
        other => Err(serde_json::to_string(&other)?.into()),
    }
}

/// A refusal is an error with its number's kind and its reason.
pub fn ask(
    control: &ControlSocket,
    request: &Request,
    descriptors: &[BorrowedFd<'_>],
) -> io::Result<Received<Reply>> {
    control.send_waiting(request, descriptors)?;
    let reply = control.receive_waiting()?;
    match reply.message {
        Reply::Refused { error, reason } => Err(io::Error::new(
            io::Error::from_raw_os_error(error).kind(),
            reason,
        )),
        _ => Ok(reply),
    }
}

impl RawClient {
    pub fn attach(site: &Site) -> Outcome<Self> {
        let (control, session) = connect(site)?;
        ask(&control, &Request::Hello { version: VERSION }, &[])?;
        let reply = ask(&control, &Request::OpenChannel { worker: 0 }, &[])?;
        let (Reply::Channel(geometry), Ok([memory, worker_doorbell, process_doorbell])) =
            (reply.message, <[OwnedFd; 3]>::try_from(reply.descriptors))
        else {
            return Err("no channel came".into());
        };
        Ok(Self {
            control,
            session,
            region: Region::map(&memory, geometry)?,
            memory: memory.into(),
            commands: Producer::default(),
            events: Consumer::default(),
            worker_doorbell,
            _process_doorbell: process_doorbell,
        })
    }

    /// Offers any descriptor as listener 0.
    pub fn listen_with(&self, socket: &impl AsFd) -> io::Result<()> {
        let (listener, backlog) = (0, 64);
        let request = Request::Listen { listener, backlog };
        ask(&self.control, &request, &[socket.as_fd()]).map(drop)
    }

    pub fn listen(&mut self, site: &Site, port: u16) -> Outcome {
        let address = site.address(port);
        self.listen_with(&site.0.server.enter(|| TcpListener::bind(address))?)?;
        let (listener, interest) = (0, Interest::All);
        self.send(Command::Want { listener, interest });
        Ok(())
    }

    pub fn send(&mut self, command: Command) {
        self.commands.push_command(&self.region, command);
        self.commands.publish_commands(&self.region);
        self.ring();
    }

    pub fn ring(&self) {
        nix::unistd::write(&self.worker_doorbell, &1u64.to_ne_bytes()).unwrap();
    }

    /// Waits for an offer, and claims it.
    pub fn accept(&mut self) -> Outcome<StreamId> {
        let mut claimed = None;
        eventually("a connection is offered", || {
            while claimed.is_none()
                && let Ok(Some(event)) = self.events.pop_event(&self.region)
            {
                if let Event::Offered { offer, .. } = event {
                    let [offered, open] = [Claim::Offered, Claim::Open]
                        .map(|claim| Cursor::at_start(offer.serial, claim).pack());
                    let cursor = &self.region.slot(offer.slot).cursor;
                    let outcome = cursor.compare_exchange(offered, open, SeqCst, SeqCst);
                    claimed = outcome.ok().map(|_| offer);
                }
            }
            self.events.release_events(&self.region);
            Ok(claimed.is_some())
        })?;
        let offer = claimed.ok_or("no offer")?;
        self.send(Command::Accept { slot: offer.slot });
        Ok(StreamId {
            session: self.session,
            worker: 0,
            slot: offer.slot,
            serial: offer.serial,
        })
    }
}
