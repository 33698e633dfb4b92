//! Child processes that cannot be left behind.

use std::fmt::Debug;
use std::io::{self, BufRead, BufReader, PipeReader};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::sys::{check, cpu_time_of};

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A child that prints more than this has the rest discarded.
const MAX_OUTPUT: usize = 16 << 20;

/// Runs a command to its end and returns its standard output. A failure carries its standard error.
pub fn output_of(command: &mut Command) -> io::Result<String> {
    let output = command.output().map_err(|e| cannot_start(command, &e))?;
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    let words: Vec<_> = words.map(|word| word.to_string_lossy()).collect();
    stdout_if_successful(&words.join(" "), &output)
}

pub fn stdout_if_successful(line: &str, output: &Output) -> io::Result<String> {
    if !output.status.success() {
        return Err(io::Error::other(format!(
            "`{line}` failed ({}): {}",
            output.status,
            String::from_utf8_lossy(&output.stderr).trim(),
        )));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn cannot_start(command: &Command, error: &io::Error) -> io::Error {
    let program = command.get_program().display();
    let message = format!("cannot run {program} ({error}): install it, or run deploy/setup.sh");
    io::Error::new(error.kind(), message)
}

/// Asks `probe` every few milliseconds until it gives a value or `limit` has passed.
pub fn wait_until<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + limit;
    loop {
        let expired = Instant::now() >= deadline;
        match probe() {
            None if !expired => thread::sleep(POLL_INTERVAL),
            outcome => return outcome,
        }
    }
}

/// A process of this machine or of a guest.
pub trait Child: Debug + Send + Sync {
    fn id(&self) -> u32;
    fn try_wait(&mut self) -> io::Result<Option<ExitStatus>>;
    /// Only for a child that `try_wait` has not seen end.
    fn signal(&self, signal: i32) -> io::Result<()>;
    /// Kills its process group, and waits. Only for a child that `try_wait` has not seen end.
    fn kill(&mut self);
    fn cpu_time(&self) -> io::Result<Duration>;
}

#[derive(Debug)]
struct LocalChild {
    child: process::Child,
    /// Keeps the thread that spawned the child alive, since the child may be set to die with it.
    _parent_thread: mpsc::Sender<()>,
}

impl Child for LocalChild {
    fn id(&self) -> u32 {
        self.child.id()
    }

    fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait()
    }

    fn signal(&self, signal: i32) -> io::Result<()> {
        // SAFETY: takes no pointers. The child has not been reaped, so the ID is still its own.
        check(unsafe { libc::kill(self.id() as libc::pid_t, signal) }).map(drop)
    }

    fn kill(&mut self) {
        // SAFETY: takes no pointers. The child has not been reaped, so the group is its own.
        unsafe { libc::killpg(self.id() as libc::pid_t, libc::SIGKILL) };
        let _ = self.child.wait();
    }

    fn cpu_time(&self) -> io::Result<Duration> {
        cpu_time_of(self.id())
    }
}

/// A child in the background, with its output collected. Dropping it kills the child and
/// whatever that started.
#[derive(Debug)]
pub struct Process {
    child: Box<dyn Child>,
    output: Arc<Mutex<String>>,
    collector: JoinHandle<()>,
}

impl Process {
    /// Starts `command` in a process group of its own, with no input.
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        command.stdin(Stdio::null()).process_group(0);
        command.stdout(writer.try_clone()?).stderr(writer);

        let (report, spawned) = mpsc::channel();
        let (parent_thread, dropped) = mpsc::channel();
        thread::spawn(move || {
            let child = command.spawn().map_err(|e| cannot_start(&command, &e));
            // It holds our copies of the pipe's writing end.
            drop(command);
            let _ = report.send(child);
            let _ = dropped.recv();
        });
        let child = spawned.recv().map_err(io::Error::other)??;
        let child = LocalChild {
            child,
            _parent_thread: parent_thread,
        };
        Ok(Self::adopt(child, reader))
    }

    /// `reader` carries the child's output.
    pub fn adopt(child: impl Child + 'static, reader: PipeReader) -> Self {
        let output = Arc::default();
        let collected = Arc::clone(&output);
        Self {
            child: Box::new(child),
            output,
            collector: thread::spawn(move || collect(reader, &collected)),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The lines of standard output and standard error so far, in the order written.
    pub fn output(&self) -> String {
        lock(&self.output).clone()
    }

    /// Waits for a line of output that contains `text`, and returns it.
    pub fn wait_for_line(&self, text: &str, limit: Duration) -> io::Result<String> {
        let found = wait_until(limit, || {
            let ended = self.collector.is_finished();
            let output = lock(&self.output);
            let line = output.lines().find(|line| line.contains(text));
            (line.is_some() || ended).then(|| line.map(String::from))
        });
        found.flatten().ok_or_else(|| {
            let output = self.output();
            io::Error::other(format!("no line with {text:?} in: {}", output.trim()))
        })
    }

    /// Sends a signal, such as `libc::SIGTERM`, unless the child has exited.
    pub fn signal(&mut self, signal: i32) -> io::Result<()> {
        if self.is_running() {
            self.child.signal(signal)?;
        }
        Ok(())
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for the child to exit and for the last of its output.
    pub fn wait(&mut self, limit: Duration) -> io::Result<ExitStatus> {
        let status = wait_until(limit, || {
            let ended = self.collector.is_finished();
            ended.then(|| self.child.try_wait().transpose())?
        });
        status.unwrap_or_else(|| {
            let message = format!("still running after {limit:?}: {}", self.output().trim());
            Err(io::Error::new(io::ErrorKind::TimedOut, message))
        })
    }

    /// The processor time that the child's threads have used, in user space and in the kernel.
    pub fn cpu_time(&self) -> io::Result<Duration> {
        self.child.cpu_time()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            self.child.kill();
        }
    }
}

fn collect(pipe: PipeReader, output: &Mutex<String>) {
    for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
        let mut output = lock(output);
        if output.len() < MAX_OUTPUT {
            output.push_str(&String::from_utf8_lossy(&line));
            output.push('\n');
        }
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
