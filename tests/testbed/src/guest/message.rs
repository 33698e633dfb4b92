//! What the testbed and the agent in a guest say to each other.

use std::io::{self, Read, Write};

/// The name of the serial port that carries the messages.
pub(super) const PORT_NAME: &str = "shunt.agent";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Starts a job. Each word of its command ends in a zero byte.
    Start,
    /// The same, with standard error joined to standard output.
    StartJoined,
    /// Bytes for a job's standard input. None closes it.
    Input,
    /// A signal's number, negative if it is for the job's whole process group.
    Signal,
    /// Asks for a job's processor time, and answers in nanoseconds.
    CpuTime,
    /// The agent is listening.
    Ready,
    /// A job's process ID.
    Started,
    /// Why a job did not start.
    Refused,
    Stdout,
    Stderr,
    /// A job's wait status. It follows the last of its output.
    Exited,
}

const KINDS: [Kind; 11] = {
    use Kind::*;
    [
        Start,
        StartJoined,
        Input,
        Signal,
        CpuTime,
        Ready,
        Started,
        Refused,
        Stdout,
        Stderr,
        Exited,
    ]
};

#[derive(Debug)]
pub(super) struct Message {
    pub job: u32,
    pub kind: Kind,
    pub body: Vec<u8>,
}

impl Message {
    pub fn new(job: u32, kind: Kind, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self { job, kind, body }
    }

    pub fn with_number(job: u32, kind: Kind, number: i64) -> Self {
        Self::new(job, kind, number.to_le_bytes())
    }

    pub fn number(&self) -> io::Result<i64> {
        let bytes = self.body[..].try_into().map_err(io::Error::other)?;
        Ok(i64::from_le_bytes(bytes))
    }

    pub fn write(&self, to: &mut impl Write) -> io::Result<()> {
        let head = [self.job, self.kind as u32, self.body.len() as u32].map(u32::to_le_bytes);
        to.write_all(&[head.as_flattened(), &self.body].concat())
    }

    pub fn read(from: &mut impl Read) -> io::Result<Self> {
        let mut head = [[0; 4]; 3];
        from.read_exact(head.as_flattened_mut())?;
        let [job, kind, length] = head.map(u32::from_le_bytes);
        let kind = KINDS.into_iter().find(|known| *known as u32 == kind);
        let kind = kind.ok_or(io::ErrorKind::InvalidData)?;
        let mut body = vec![0; length as usize];
        from.read_exact(&mut body)?;
        Ok(Self { job, kind, body })
    }
}
