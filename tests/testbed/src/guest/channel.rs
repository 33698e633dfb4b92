//! The testbed's end of the channel to a guest's agent.

use std::collections::HashMap;
use std::io::{self, BufReader, PipeWriter, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use super::message::{Kind, Message};
use crate::process::{Child, Process, lock, wait_until};

/// How long a guest may be silent when an answer is due. Only a failing test waits this long.
pub(super) const TIMEOUT: Duration = Duration::from_secs(300);

/// Where the messages about one job go.
#[derive(Debug)]
struct Route {
    answers: Sender<Message>,
    /// Takes the output of a job in the background.
    output: Option<PipeWriter>,
    status: Arc<OnceLock<ExitStatus>>,
}

#[derive(Debug)]
pub(super) struct Channel {
    stream: Mutex<UnixStream>,
    routes: Arc<Mutex<HashMap<u32, Route>>>,
    next_job: AtomicU32,
}

impl Channel {
    /// Waits for the agent to speak.
    pub fn open(mut stream: UnixStream) -> io::Result<Arc<Self>> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Message::read(&mut stream)?;
        stream.set_read_timeout(None)?;
        let routes = Arc::default();
        let (reader, shared) = (stream.try_clone()?, Arc::clone(&routes));
        thread::spawn(move || deliver(reader, &shared));
        Ok(Arc::new(Self {
            stream: Mutex::new(stream),
            routes,
            next_job: AtomicU32::new(1),
        }))
    }

    pub fn output(self: &Arc<Self>, words: &[&str], input: &[u8]) -> io::Result<Output> {
        let job = self.start(words, input, None)?;
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        loop {
            let message = job.answer()?;
            match (message.kind, job.status.get()) {
                (Kind::Stdout, _) => stdout.extend(message.body),
                (Kind::Exited, Some(&status)) => {
                    return Ok(Output {
                        status,
                        stdout,
                        stderr,
                    });
                }
                _ => stderr.extend(message.body),
            }
        }
    }

    pub fn spawn(self: &Arc<Self>, words: &[&str]) -> io::Result<Process> {
        let (reader, writer) = io::pipe()?;
        Ok(Process::adopt(
            self.start(words, &[], Some(writer))?,
            reader,
        ))
    }

    fn start(
        self: &Arc<Self>,
        words: &[&str],
        input: &[u8],
        output: Option<PipeWriter>,
    ) -> io::Result<Job> {
        let kind = if output.is_some() {
            Kind::StartJoined
        } else {
            Kind::Start
        };
        let (answers, answered) = mpsc::channel();
        let mut job = Job {
            channel: Arc::clone(self),
            number: self.next_job.fetch_add(1, Ordering::Relaxed),
            line: words.join(" "),
            process: 0,
            answers: Mutex::new(answered),
            status: Arc::default(),
        };
        let status = Arc::clone(&job.status);
        lock(&self.routes).insert(
            job.number,
            Route {
                answers,
                output,
                status,
            },
        );

        self.send(&Message::new(job.number, kind, words.join("\0") + "\0"))?;
        for part in input.chunks(32 << 10).chain([&[][..]]) {
            self.send(&Message::new(job.number, Kind::Input, part))?;
        }
        let answer = job.answer()?;
        if answer.kind == Kind::Refused {
            let (line, why) = (job.line, String::from_utf8_lossy(&answer.body));
            return Err(io::Error::other(format!(
                "the guest cannot run `{line}`: {why}"
            )));
        }
        job.process = answer.number()? as u32;
        Ok(job)
    }

    fn send(&self, message: &Message) -> io::Result<()> {
        (message.write(&mut *lock(&self.stream)))
            .map_err(|error| io::Error::other(format!("the guest has stopped ({error})")))
    }
}

fn deliver(stream: UnixStream, routes: &Mutex<HashMap<u32, Route>>) {
    let mut stream = BufReader::new(stream);
    while let Ok(message) = Message::read(&mut stream) {
        let (mut routes, job, kind) = (lock(routes), message.job, message.kind);
        let Some(route) = routes.get_mut(&job) else {
            continue;
        };
        if let (Kind::Exited, Ok(status)) = (kind, message.number()) {
            let _ = route.status.set(ExitStatus::from_raw(status as i32));
        }
        // Whoever started the job may have lost interest.
        match (kind, &mut route.output) {
            (Kind::Stdout, Some(output)) => drop(output.write_all(&message.body)),
            _ => drop(route.answers.send(message)),
        }
        if matches!(kind, Kind::Exited | Kind::Refused) {
            routes.remove(&job);
        }
    }
    // The guest has gone, and its processes with it.
    for (_, route) in lock(routes).drain() {
        let _ = route.status.set(ExitStatus::from_raw(libc::SIGKILL));
    }
}

#[derive(Debug)]
struct Job {
    channel: Arc<Channel>,
    number: u32,
    line: String,
    process: u32,
    answers: Mutex<Receiver<Message>>,
    status: Arc<OnceLock<ExitStatus>>,
}

impl Job {
    fn answer(&self) -> io::Result<Message> {
        lock(&self.answers).recv_timeout(TIMEOUT).map_err(|error| {
            let what = match error {
                RecvTimeoutError::Timeout => "hangs",
                RecvTimeoutError::Disconnected => "has ended, or the guest has",
            };
            io::Error::other(format!("`{}` {what}", self.line))
        })
    }
}

impl Child for Job {
    fn id(&self) -> u32 {
        self.process
    }

    fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        Ok(self.status.get().copied())
    }

    fn signal(&self, signal: i32) -> io::Result<()> {
        (self.channel).send(&Message::with_number(
            self.number,
            Kind::Signal,
            signal.into(),
        ))
    }

    fn kill(&mut self) {
        if self.signal(-libc::SIGKILL).is_ok() {
            wait_until(TIMEOUT / 10, || self.status.get());
        }
    }

    fn cpu_time(&self) -> io::Result<Duration> {
        self.channel
            .send(&Message::new(self.number, Kind::CpuTime, []))?;
        let answer = self.answer()?;
        match (answer.kind, answer.number()?) {
            (Kind::CpuTime, time @ 0..) => Ok(Duration::from_nanos(time as u64)),
            _ => Err(io::Error::other(format!("`{}` has ended", self.line))),
        }
    }
}
