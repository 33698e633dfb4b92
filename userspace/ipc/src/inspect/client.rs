//! The commands' end of the socket.

use std::io::{self, BufRead, BufReader};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;

use super::request::Query;
use super::socket::{OTHER_VERSION, TIMEOUT, write_line};
use crate::{Interface, Service, printable};

const SILENT: &str = "the server does not answer: see whether its process is stopped";

pub struct Inspector(BufReader<UnixStream>);

fn connect(interface: &Interface) -> io::Result<UnixStream> {
    match interface.connect(Service::Inspection, TIMEOUT) {
        Ok(Some(stream)) => Ok(stream),
        Ok(None) => Err(io::Error::other(format!(
            "no server runs on {}, or its `inspection` is off: start one with `shunt serve`",
            interface.name
        ))),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(io::Error::other(SILENT)),
        Err(error) => Err(error),
    }
}

impl Inspector {
    /// Returns once the stack on `interface` has granted `request`.
    pub fn request(interface: &Interface, request: &Query) -> io::Result<Self> {
        let stream = connect(interface)?;
        // A server that refuses us does not read the request, and its answer says why.
        let _ = write_line(&stream, request);
        let mut client = Self(BufReader::new(stream));
        client.read::<()>()?;
        Ok(client)
    }

    /// If this fails, the next [`read`](Self::read) says why.
    pub fn write(&self, message: &impl serde::Serialize) {
        let _ = write_line(self.0.get_ref(), message);
    }

    pub fn read<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = String::new();
        let problem = match self.0.read_line(&mut line) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => SILENT.to_owned(),
            _ if !line.ends_with('\n') => "the server has stopped".to_owned(),
            _ => match serde_json::from_str::<Result<T, String>>(&line) {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(problem)) => printable(&problem),
                Err(_) => OTHER_VERSION.to_owned(),
            },
        };
        Err(io::Error::other(problem))
    }

    pub fn into_stream(self) -> BufReader<UnixStream> {
        self.0
    }
}
