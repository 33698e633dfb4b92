//! The daemon that `shunt run` starts if the interface has none.
//!
//! A monitor process starts that daemon, and stops it when the last [marked](Mark) process has
//! ended. The monitor holds an abstract socket for its whole life. Another `shunt run` marks itself
//! and connects. It gets one byte if the daemon will wait for it too. If the daemon is stopping,
//! the connection ends when the daemon has, and the other command starts its own.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, fork, geteuid, setsid};
use shunt_ipc::client::{Change, Client, Observer};
use shunt_ipc::{Interface, Peer};

use super::descendants::{Mark, pidfd};
use crate::launch::{DETACHED, release_output};
use crate::logging;

/// Those that describe the program, and would mislead the daemon.
const PROGRAM_VARIABLES: [&str; 3] = ["LD_PRELOAD", "NOTIFY_SOCKET", "WATCHDOG_USEC"];
/// How long the command waits for another's daemon to start or stop before it says so.
const SILENT_WAIT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
const MOST_ATTEMPTS: usize = 100;

#[derive(PartialEq, Eq)]
pub(super) enum Daemon {
    Found,
    Started,
}

#[derive(Default)]
struct NoObserver;

impl Observer for NoObserver {
    fn notify(&self, _: Change) {}
    fn reset(&self) {}
}

/// Returns once the interface has a daemon that this user may use, and that will not stop before
/// this process and its descendants have ended. The process must have only one thread.
pub(super) fn ensure(interface: &Interface, flags: &[OsString]) -> io::Result<Daemon> {
    let attach = || Client::<NoObserver>::attach(interface.clone()).map(drop);
    let name = format!("shunt/if:{}/run", interface.index);
    let address = SocketAddr::from_abstract_name(&name)?;
    let mark = Mark::of(interface)?;
    let unmarked = mark.apply();
    for _ in 0..MOST_ATTEMPTS {
        match join(&address, &interface.name) {
            Some(true) => return unmarked.and_then(|_| attach()).map(|()| Daemon::Found),
            Some(false) => continue,
            None => {}
        }
        // Holding the name keeps another command from starting a daemon that would not wait for us.
        match (UnixListener::bind_addr(&address), attach()) {
            (Ok(monitor), Err(error)) if error.kind() == ErrorKind::NotFound => {
                unmarked?;
                start(monitor, mark, flags).map_err(|why| not_started(interface, &why))?;
                return attach().map(|()| Daemon::Started);
            }
            (Err(_), Err(error)) if error.kind() == ErrorKind::NotFound => {}
            (_, outcome) => {
                if let Ok(earlier) = unmarked {
                    earlier.apply()?;
                }
                return outcome.map(|()| Daemon::Found);
            }
        }
        thread::sleep(RETRY_INTERVAL);
    }
    Err(io::Error::other(format!(
        "no daemon runs on {}, and another process holds the socket @{name}: find it with \
         `ss -xap`, or start `shunt daemon` first",
        interface.name
    )))
}

/// Whether the monitor will wait for this process. `None` if there is no monitor.
fn join(address: &SocketAddr, interface: &str) -> Option<bool> {
    let mut monitor = UnixStream::connect_addr(address).ok()?;
    // Any user can take the name, and must not be able to keep us waiting.
    Peer::of(&monitor)
        .ok()
        .filter(|it| it.is_root_or(geteuid()))?;
    monitor.set_read_timeout(Some(SILENT_WAIT)).ok()?;
    loop {
        match monitor.read(&mut [0]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let note = format!("waiting for another program's daemon on {interface}");
                let _ = writeln!(io::stderr(), "{note} to start or to stop");
                monitor.set_read_timeout(None).ok()?;
            }
            outcome => return Some(outcome.is_ok_and(|count| count == 1)),
        }
    }
}

fn not_started(interface: &Interface, why: &io::Error) -> io::Error {
    let name = &interface.name;
    let remedy = match geteuid().is_root() {
        true => format!("see the message above, or run `shunt doctor --iface {name}`"),
        false => format!(
            "run this with sudo, or start `sudo shunt daemon --iface {name} --group GROUP` with a \
             group that this user is in"
        ),
    };
    io::Error::other(format!(
        "no daemon runs on {name}, and a private one did not start ({why}): {remedy}"
    ))
}

/// Forks twice, so that the program has no child that it does not know of.
fn start(socket: UnixListener, mark: Mark, flags: &[OsString]) -> io::Result<()> {
    let (reader, writer) = io::pipe()?;
    // SAFETY: this process has one thread, so the child may do anything.
    let ForkResult::Parent { child } = (unsafe { fork() })? else {
        // A session of its own keeps the terminal's signals away.
        // SAFETY: as above.
        if let Ok(ForkResult::Child) = setsid().and_then(|_| unsafe { fork() }) {
            drop(reader);
            if let Err(error) = monitor(&socket, mark, flags, writer) {
                logging::report(&error);
            }
        }
        process::exit(0)
    };
    drop((socket, writer));
    // This fails only if SIGCHLD is ignored, and the child is then reaped for us.
    let _ = waitpid(child, None);
    match io::read_to_string(reader)?.trim_end() {
        "ready" => Ok(()),
        "" => Err(io::Error::other("its monitor failed")),
        status => Err(io::Error::other(status.to_owned())),
    }
}

fn monitor(
    socket: &UnixListener,
    mark: Mark,
    flags: &[OsString],
    mut report: PipeWriter,
) -> io::Result<()> {
    leave_program([socket.as_raw_fd(), report.as_raw_fd()])?;
    let mut command = Command::new(env::current_exe()?);
    command.arg("daemon").args(flags).arg(DETACHED);
    for name in PROGRAM_VARIABLES {
        command.env_remove(name);
    }
    let mut daemon = command.stdout(Stdio::piped()).spawn()?;
    let mut ready_line = String::new();
    if let Some(output) = daemon.stdout.take() {
        BufReader::new(output).read_line(&mut ready_line)?;
    }
    if ready_line.is_empty() {
        return write!(report, "{}", daemon.wait()?);
    }
    // Neither failure is a reason to leave the daemon running for ever.
    let _ = (release_output(), env::set_current_dir("/"));
    let _ = write!(report, "ready");
    drop(report);
    let watched = wait_for_programs(socket, mark, &daemon);
    // The daemon delivers what the programs wrote, and then exits.
    // SAFETY: takes no pointers. The daemon has not been reaped, so the ID is still its own.
    unsafe { libc::kill(daemon.id() as i32, libc::SIGTERM) };
    daemon.wait().and(watched)
}

/// Gives up all that belongs to the program: its mark, its descriptors and its signal settings.
fn leave_program(kept: [RawFd; 2]) -> io::Result<()> {
    Mark::NONE.apply()?;
    let names = fs::read_dir("/proc/self/fd")?.flatten();
    let open = Vec::from_iter(names.filter_map(|it| it.file_name().to_str()?.parse().ok()));
    let null = File::open("/dev/null")?;
    // SAFETY: no object of this process owns the descriptors that are closed, and all zeros are an
    // empty set of signals.
    unsafe {
        for number in open {
            if number > libc::STDERR_FILENO && number != null.as_raw_fd() && !kept.contains(&number)
            {
                libc::close(number);
            }
        }
        libc::dup2(null.as_raw_fd(), libc::STDIN_FILENO);
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut());
    }
    Ok(())
}

/// Also returns if the daemon ends by itself, as it does after it has been replaced.
fn wait_for_programs(socket: &UnixListener, mark: Mark, daemon: &Child) -> io::Result<()> {
    let daemon = pidfd(daemon.id() as i32)?;
    socket.set_nonblocking(true)?;
    while let Some(program) = mark.find_process()? {
        loop {
            let mut watched = [daemon.as_fd(), program.as_fd(), socket.as_fd()]
                .map(|it| PollFd::new(it, PollFlags::POLLIN));
            // After an interruption, nothing is marked as ready.
            let _ = poll(&mut watched, PollTimeout::NONE);
            match watched.map(|it| it.any() == Some(true)) {
                [true, ..] => return Ok(()),
                [_, true, _] => break,
                // It is marked already, so the next scan finds it.
                _ => drop((socket.accept()).and_then(|(mut other, _)| other.write(&[1]))),
            }
        }
    }
    Ok(())
}
