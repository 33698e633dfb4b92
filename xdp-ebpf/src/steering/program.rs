//! Loading the program, attaching it, and running it on a frame.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};

use super::{LoadOptions, Steering};
use crate::attach::Attachable;
use crate::dispatcher::Member;
use crate::objects::{self, PROGRAM_NAME};
use crate::{Attachment, Error, Mode, ModeRequest};

/// The program's verdict on a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Aborted,
    Drop,
    Pass,
    Transmit,
    Redirect,
}

impl From<u32> for Action {
    fn from(code: u32) -> Self {
        match code {
            1 => Self::Drop,
            2 => Self::Pass,
            3 => Self::Transmit,
            4 => Self::Redirect,
            _ => Self::Aborted,
        }
    }
}

/// The result of [`Steering::test_run`].
#[derive(Debug)]
pub struct TestOutcome {
    pub action: Action,
    /// The frame as the program left it.
    pub frame: Vec<u8>,
    /// The mean time of one run.
    pub duration: Duration,
}

pub(super) fn load(options: LoadOptions) -> Result<(Ebpf, Option<Member>), Error> {
    const LOAD: &str = "load the XDP program";
    if options.shares_hook {
        let (object, member) = Member::load(options.multi_buffer)?;
        return Ok((object, Some(member)));
    }
    let mut object = EbpfLoader::new()
        // The program reads no kernel structure, so it needs no relocation.
        .btf(None)
        .load(objects::STEER.choose(options.multi_buffer))
        .map_err(Error::while_trying_to(LOAD))?;
    objects::program(&mut object, PROGRAM_NAME)
        .and_then(Xdp::load)
        .map_err(Error::while_trying_to(LOAD))?;
    Ok((object, None))
}

impl Steering {
    /// Attaches to an interface of the calling thread's network namespace.
    pub fn attach(&self, ifindex: u32, mode: ModeRequest) -> Result<Attachment, Error> {
        Attachment::new(self.attachable()?, ifindex, mode)
    }

    /// Takes a copy of the descriptor of another process's attachment. That process's program
    /// steers until [`swap_in`](Self::swap_in).
    pub fn adopt(
        &self,
        ifindex: u32,
        descriptor: OwnedFd,
        mode: Mode,
    ) -> Result<Attachment, Error> {
        Attachment::adopt(self.attachable()?, ifindex, descriptor, mode)
    }

    /// Puts this program in the place of another process's, with no frame between them.
    pub fn swap_in(&self, attachment: &Attachment) -> Result<(), Error> {
        attachment.set_program(self.attachable()?)
    }

    fn attachable(&self) -> Result<Attachable<'_>, Error> {
        if let Some(member) = &self.member {
            return Ok(Attachable::InDispatcher(member));
        }
        let program = self.program().and_then(Xdp::fd);
        let program = program.map_err(Error::while_trying_to("attach the XDP program"))?;
        Ok(Attachable::Alone(program.as_fd()))
    }

    /// Runs the program `repeat` times on `frame`, as if on queue 0, with `BPF_PROG_TEST_RUN`.
    /// Nothing is sent or delivered. Each run sees the frame as the run before left it.
    pub fn test_run(&self, frame: &[u8], repeat: u32) -> Result<TestOutcome, Error> {
        // A SYN-ACK can be longer than its SYN, by at most the room for options.
        let mut output = vec![0; frame.len() + 40];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            repeat,
            ..TestRunOptions::new()
        };
        let result = self
            .program()
            .and_then(|program| program.test_run(options))
            .map_err(Error::while_trying_to("test the XDP program"))?;
        output.truncate(result.data_size_out as usize);
        Ok(TestOutcome {
            action: result.return_value.into(),
            frame: output,
            duration: result.duration,
        })
    }

    /// The IDs by which other loaders can open the program's maps.
    pub fn map_ids(&self) -> Result<Vec<u32>, Error> {
        let info = self.program().and_then(Xdp::info);
        let ids = info.and_then(|info| info.map_ids());
        let ids = ids.map_err(Error::while_trying_to("list the XDP program's maps"))?;
        Ok(ids.unwrap_or_default())
    }

    fn program(&self) -> Result<&Xdp, ProgramError> {
        let program = self.object.program(PROGRAM_NAME);
        program.ok_or(ProgramError::NotLoaded)?.try_into()
    }
}
