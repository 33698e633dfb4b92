//! The guest's end of the channel.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufReader, PipeReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{ChildStdin, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::message::{Kind, Message, PORT_NAME};
use crate::process::{lock, wait_until};
use crate::sys::cpu_time_of;

struct Agent {
    port: Mutex<File>,
    /// The process ID of each job that is running.
    jobs: Mutex<HashMap<u32, u32>>,
}

/// The main function of `shunt-guest-agent`.
pub fn run_agent() -> io::Result<()> {
    let port = wait_until(Duration::from_secs(60), open_port)
        .ok_or_else(|| io::Error::other("no port to the testbed: this runs only in its guests"))?;
    let mut requests = BufReader::new(port.try_clone()?);
    let agent = Arc::new(Agent {
        port: Mutex::new(port),
        jobs: Mutex::default(),
    });
    agent.send(&Message::new(0, Kind::Ready, []));
    let mut inputs = HashMap::new();
    loop {
        let request = Message::read(&mut requests)?;
        let job = request.job;
        let process = lock(&agent.jobs).get(&job).copied();
        match (request.kind, process) {
            (Kind::Start | Kind::StartJoined, _) => match agent.start(&request) {
                Ok(input) => drop(inputs.insert(job, input)),
                Err(error) => agent.send(&Message::new(job, Kind::Refused, error.to_string())),
            },
            (Kind::Input, _) if request.body.is_empty() => drop(inputs.remove(&job)),
            (Kind::Input, _) => {
                // A job that does not read its input says why in its status.
                let _ = inputs
                    .get(&job)
                    .map(|mut input| input.write_all(&request.body));
            }
            (Kind::Signal, Some(process)) => {
                let (signal, process) = (request.number()? as i32, process as i32);
                let target = if signal < 0 { -process } else { process };
                // SAFETY: takes no pointers.
                unsafe { libc::kill(target, signal.abs()) };
            }
            (Kind::CpuTime, _) => {
                let time = process.and_then(|process| cpu_time_of(process).ok());
                let nanoseconds = time.map_or(-1, |time| time.as_nanos() as i64);
                agent.send(&Message::with_number(job, Kind::CpuTime, nanoseconds));
            }
            _ => {}
        }
    }
}

fn open_port() -> Option<File> {
    let mut ports = fs::read_dir("/sys/class/virtio-ports").ok()?.flatten();
    let port = ports.find(|port| {
        fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim() == PORT_NAME)
    })?;
    let device = Path::new("/dev").join(port.file_name());
    File::options().read(true).write(true).open(device).ok()
}

impl Agent {
    fn send(&self, message: &Message) {
        // If the testbed has gone, the main loop finds out.
        let _ = message.write(&mut *lock(&self.port));
    }

    fn start(self: &Arc<Self>, request: &Message) -> io::Result<ChildStdin> {
        let words = request.body.strip_suffix(&[0]).unwrap_or_default();
        let mut words = words.split(|byte| *byte == 0).map(OsStr::from_bytes);
        let ((stdout, to_stdout), (stderr, to_stderr)) = (io::pipe()?, io::pipe()?);
        let to_stderr = match request.kind {
            Kind::StartJoined => to_stdout.try_clone()?,
            _ => to_stderr,
        };
        let mut child = Command::new(words.next().unwrap_or_default())
            .args(words)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(to_stdout)
            .stderr(to_stderr)
            .spawn()?;
        let input = child.stdin.take().expect("it is piped");

        let (agent, job) = (Arc::clone(self), request.job);
        lock(&self.jobs).insert(job, child.id());
        self.send(&Message::with_number(job, Kind::Started, child.id().into()));
        thread::spawn(move || {
            thread::scope(|scope| {
                scope.spawn(|| agent.relay(job, Kind::Stderr, stderr));
                agent.relay(job, Kind::Stdout, stdout);
            });
            let status = child.wait().expect("it is our child").into_raw();
            lock(&agent.jobs).remove(&job);
            agent.send(&Message::with_number(job, Kind::Exited, status.into()));
        });
        Ok(input)
    }

    fn relay(&self, job: u32, kind: Kind, mut pipe: PipeReader) {
        let mut buffer = [0; 16 << 10];
        while let Ok(length @ 1..) = pipe.read(&mut buffer) {
            self.send(&Message::new(job, kind, &buffer[..length]));
        }
    }
}
