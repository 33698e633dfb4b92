//! The abstract sockets by which a stack is found.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::trust::Peer;

#[derive(Clone, Debug)]
pub struct Interface {
    pub index: u32,
    /// Its own name, and not an alternative one.
    pub name: String,
}

#[derive(Clone, Copy)]
pub enum Service {
    Inspection,
    HotRestart,
}

impl Interface {
    /// The first has the index, which a rename leaves alone. No interface's name has a colon. The
    /// second is what release 0.1.0 uses.
    pub fn socket_names(&self, service: Service) -> [String; 2] {
        let suffix = match service {
            Service::Inspection => "",
            Service::HotRestart => "/replace",
        };
        [
            format!("shunt/if:{}{suffix}", self.index),
            format!("shunt/{}{suffix}", self.name),
        ]
    }

    /// Connects to the interface's stack, and to nothing that only claims to be one. `None` if
    /// nobody listens.
    pub fn connect(&self, service: Service, timeout: Duration) -> io::Result<Option<UnixStream>> {
        for name in self.socket_names(service) {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.set_read_timeout(Some(timeout))?;
            // This also limits the wait for a listener whose queue is full.
            socket.set_write_timeout(Some(timeout))?;
            match socket.connect(&abstract_address(&name)?) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => continue,
                outcome => outcome?,
            }
            let stream = socket.into();
            Peer::of(&stream)?.check_server(&self.name, &name)?;
            return Ok(Some(stream));
        }
        Ok(None)
    }
}

pub fn abstract_address(name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{name}"))
}
