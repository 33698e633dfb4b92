//! Starting the command again in the background: for `--background`, and for a reload on SIGHUP.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, thread};

use libc::{STDERR_FILENO, STDOUT_FILENO, dup2};
use nix::unistd::setsid;

/// The flag that tells the new process to call [`release_output`].
pub const DETACHED: &str = "--detached";

/// This command, without the flags that say how it was started.
pub(super) struct Invocation {
    /// Read at the start, since the kernel forgets the path when an upgrade replaces the file.
    program: PathBuf,
    arguments: Vec<OsString>,
}

impl Invocation {
    pub(super) fn current() -> io::Result<Self> {
        let arguments = env::args_os().skip(1);
        Ok(Self {
            program: env::current_exe()?,
            arguments: arguments
                .filter(|word| word != "--background" && word != DETACHED)
                .collect(),
        })
    }

    /// Makes it name this interface, whatever its flags and its settings file say.
    pub(super) fn set_interface(&mut self, name: &str) {
        if let Some(flag) = self.arguments.iter().position(|word| word == "--iface") {
            self.arguments.drain(flag..=flag + 1);
        }
        (self.arguments).retain(|word| !word.as_encoded_bytes().starts_with(b"--iface="));
        self.arguments.push(format!("--iface={name}").into());
    }

    /// Runs it with `flag` in a session of its own. Returns the line in which it says that it is ready.
    pub(super) fn start(&self, flag: &str) -> io::Result<String> {
        let mut command = Command::new(&self.program);
        command.args(self.arguments.iter().filter(|word| *word != flag));
        command
            .arg(flag)
            .stdin(Stdio::null())
            .stdout(Stdio::piped());
        // SAFETY: `setsid` is a bare system call, which neither allocates nor takes a lock.
        let mut server = unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) }.spawn()?;
        let mut ready_line = String::new();
        if let Some(output) = server.stdout.take() {
            BufReader::new(output).read_line(&mut ready_line)?;
        }
        if ready_line.is_empty() {
            return Err(io::Error::other(format!(
                "the server did not start ({})",
                server.wait()?
            )));
        }
        // It may end before this process has drained.
        thread::spawn(move || server.wait());
        Ok(ready_line.trim_end().to_owned())
    }
}

/// Lets go of a terminal or a pipe, whose reader would wait for this process. A log file or the
/// journal's socket stays.
pub fn release_output() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    let errors = File::from(io::stderr().as_fd().try_clone_to_owned()?);
    let has_reader = errors.is_terminal() || errors.metadata()?.file_type().is_fifo();
    for output in has_reader
        .then_some(STDERR_FILENO)
        .into_iter()
        .chain([STDOUT_FILENO])
    {
        // SAFETY: the call takes no pointers, and the standard streams stay open.
        if unsafe { dup2(null.as_raw_fd(), output) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}
