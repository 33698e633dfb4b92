//! A network namespace with no name, and ways to run things in it.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::sync::Arc;
use std::{env, io, panic, ptr, thread};

use crate::machine::{Machine, find_counter};
use crate::sys::check;
use crate::{Process, output_of};

/// No proxy can be reached from a namespace, so clients there must not look for one.
const PROXY_VARIABLES: [&str; 3] = ["http_proxy", "https_proxy", "all_proxy"];

/// Starts with only a loopback interface, which is up.
#[derive(Clone, Debug)]
pub struct Namespace {
    handle: Arc<File>,
}

impl Namespace {
    pub fn new() -> io::Result<Self> {
        let handle = on_new_thread(|| {
            // SAFETY: takes no pointers, and moves only this short-lived thread.
            check(unsafe { libc::unshare(libc::CLONE_NEWNET) })?;
            File::open("/proc/thread-self/ns/net")
        });
        let handle = handle.map_err(|error| {
            let message = format!("cannot make a network namespace ({error}): run as root (sudo)");
            io::Error::new(error.kind(), message)
        })?;
        let namespace = Self {
            handle: Arc::new(handle),
        };
        namespace.run("ip link set lo up")?;
        Ok(namespace)
    }

    /// A path that stands for the namespace in `ip link ... netns PATH` and `nsenter --net=PATH`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.handle.as_raw_fd())
    }

    /// Runs `work` on a thread in the namespace, and waits for it. Sockets that it opens and threads
    /// that it starts stay in the namespace. It still sees the machine's own `/sys/class/net`.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            join(&self.handle).expect("whoever could make a namespace can enter it");
            work()
        })
    }

    /// A command that runs in the namespace, with a `/sys` to match. It is killed when the thread
    /// that spawned it ends; [`Process`](crate::Process) lifts that to the end of this process.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for name in PROXY_VARIABLES {
            command.env_remove(name).env_remove(name.to_uppercase());
        }
        // `ethtool`, `nft` and `nginx` are often outside an ordinary user's path.
        let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        path.push(":/usr/sbin:/sbin");
        command.env("PATH", path);

        let (handle, parent) = (Arc::clone(&self.handle), process::id());
        // SAFETY: the closure makes only system calls; it neither allocates nor takes a lock.
        unsafe {
            command.pre_exec(move || {
                join(&handle)?;
                // Only a convenience, and some containers forbid it.
                let _ = mount_own_sysfs();
                die_with(parent)
            })
        };
        command
    }

    /// The command for a line of words separated by spaces. There is no shell and no quoting.
    pub fn command_line(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().unwrap_or_default());
        command.args(words);
        command
    }

    /// Runs a [`command_line`](Self::command_line) and returns what it printed.
    pub fn run(&self, line: &str) -> io::Result<String> {
        output_of(&mut self.command_line(line))
    }

    /// Sets one of the namespace's own settings. `name` is a path under `/proc/sys/net`.
    pub fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value))
            .map_err(|error| io::Error::new(error.kind(), format!("cannot set {name}: {error}")))
    }

    /// One of the kernel's counters in the namespace, by the name that `nstat` gives it, such as
    /// `TcpInSegs` or `TcpExtSyncookiesSent`.
    pub fn kernel_counter(&self, name: &str) -> io::Result<u64> {
        let read = |file| fs::read_to_string(format!("/proc/thread-self/net/{file}"));
        let text = self.enter(|| io::Result::Ok(read("snmp")? + &read("netstat")?))?;
        find_counter(&text, name)
    }

    pub fn interface_index(&self, interface: &str) -> io::Result<u32> {
        let name = CString::new(interface)?;
        // SAFETY: `name` is a valid C string.
        self.enter(|| match unsafe { libc::if_nametoindex(name.as_ptr()) } {
            0 => Err(io::Error::last_os_error()),
            index => Ok(index),
        })
    }
}

impl Machine for Namespace {
    fn run(&self, line: &str) -> io::Result<String> {
        self.run(line)
    }

    fn spawn(&self, line: &str) -> io::Result<Process> {
        Process::spawn(self.command_line(line))
    }

    fn set_sysctl(&self, name: &str, value: &str) -> io::Result<()> {
        self.set_sysctl(name, value)
    }
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|why| panic::resume_unwind(why))
}

fn join(namespace: &File) -> io::Result<()> {
    // SAFETY: takes no pointers, and moves only the calling thread.
    check(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) }).map(drop)
}

/// sysfs shows the interfaces of the namespace that mounted it.
fn mount_own_sysfs() -> io::Result<()> {
    let (none, sysfs) = (ptr::null(), c"sysfs".as_ptr());
    let private = libc::MS_SLAVE | libc::MS_REC;
    // SAFETY: the pointers are C strings, or null where that is allowed. The new mount is made only
    // once it can no longer propagate out of this process's own mount namespace.
    unsafe {
        check(libc::unshare(libc::CLONE_NEWNS))?;
        check(libc::mount(none, c"/".as_ptr(), none, private, none.cast()))?;
        check(libc::mount(sysfs, c"/sys".as_ptr(), sysfs, 0, none.cast())).map(drop)
    }
}

fn die_with(parent: u32) -> io::Result<()> {
    // SAFETY: takes no pointers.
    check(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) })?;
    // The parent may have died before that took effect.
    if std::os::unix::process::parent_id() != parent {
        return Err(io::Error::from_raw_os_error(libc::ESRCH));
    }
    Ok(())
}
