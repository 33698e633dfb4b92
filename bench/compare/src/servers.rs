//! The programs that are measured, and how each is started.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs, io};

use shunt_netns::{Host, Process, wait_until};
use tempfile::TempDir;

use crate::peers::HTTP_PORT;

pub const MIB: f64 = (1 << 20) as f64;
pub const NGINX_CONFIGURATION: &str = include_str!("nginx.conf");
const START_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Server {
    pub name: &'static str,
    pub program: Program,
    /// The sizes of the files that it serves as `/files/SIZE`.
    pub file_sizes: &'static [usize],
    pub port: u16,
    /// It is started after a daemon, which runs on the same CPU.
    pub needs_daemon: bool,
}

#[derive(Clone, Copy)]
pub enum Program {
    /// A path from this program's directory, and the arguments that precede `--iface` and `--listen`.
    Built(&'static str, &'static [&'static str]),
    /// A kind that `shunt-bench peer` knows.
    Peer(&'static str),
    Nginx,
    Daemon,
}

/// A server that is ready. Dropping it kills it.
pub struct Running {
    pub process: Process,
    _daemon: Option<Box<Running>>,
    _files: TempDir,
}

impl Server {
    pub const SHUNT: Self = Self::new("Shunt", Program::Built("shunt", &["serve"]));
    pub const DAEMON: Self = Self::new("the daemon", Program::Daemon);
    pub const REFLECTOR: Self = Self::new("reflector baseline", Program::Peer("reflector"));
    pub const NGINX: Self = Self::new("nginx", Program::Nginx);
    pub const NGINX_UNDER_RUN: Self = Self {
        needs_daemon: true,
        ..Self::new("nginx under shunt run", Program::Nginx)
    };
    pub const EPOLL: Self = Self::new("epoll", Program::Peer("epoll"));
    pub const IO_URING: Self = Self::new("io_uring", Program::Peer("io-uring"));

    pub const fn new(name: &'static str, program: Program) -> Self {
        Self {
            name,
            program,
            file_sizes: &[],
            port: HTTP_PORT,
            needs_daemon: false,
        }
    }

    fn make_folder(&self) -> io::Result<TempDir> {
        let folder = TempDir::new()?;
        let files = folder.path().join("files");
        fs::create_dir(&files)?;
        for size in self.file_sizes {
            fs::write(files.join(size.to_string()), vec![b'x'; *size])?;
        }
        Ok(folder)
    }

    pub fn start(&self, host: &Host, cpu: Option<usize>) -> io::Result<Running> {
        self.start_with(host, cpu, &[])
    }

    /// `flags` follow the program's usual arguments.
    pub fn start_with(
        &self,
        host: &Host,
        cpu: Option<usize>,
        flags: &[&str],
    ) -> io::Result<Running> {
        let daemon = self.needs_daemon.then(|| Self::DAEMON.start(host, cpu));
        let daemon = daemon.transpose()?.map(Box::new);
        let mut command = host.command(if cpu.is_some() { "taskset" } else { "env" });
        if let Some(cpu) = cpu {
            command.args(["--cpu-list", &cpu.to_string()]);
        }
        let interface = ["--iface", host.interface()];
        let files = self.make_folder()?;
        match self.program {
            Program::Built(path, arguments) => {
                command.arg(built(path)?).args(arguments).args(interface);
                command.args(["--listen", &self.port.to_string()]);
                if !self.file_sizes.is_empty() {
                    command.arg("--root").arg(files.path());
                }
            }
            Program::Peer(kind) => {
                command.arg(env::current_exe()?);
                command.args(["peer", kind]).args(interface);
                command.args(["--address", &host.ipv4().to_string()]);
                command.args(["--port", &self.port.to_string()]);
            }
            Program::Daemon => {
                command.arg(built("shunt")?).arg("daemon").args(interface);
            }
            Program::Nginx => {
                let directory = files.path();
                fs::write(directory.join("nginx.conf"), NGINX_CONFIGURATION)?;
                if self.needs_daemon {
                    command.arg(built("shunt")?).arg("run").args(interface);
                }
                command
                    .args(["nginx", "-c", "nginx.conf", "-p"])
                    .arg(directory);
            }
        }
        command.args(flags);
        host.set_sysctl("core/somaxconn", "65535")?;
        let mut process = Process::spawn(command)?;
        let ready = match self.program {
            Program::Nginx => wait_for_port(host, &mut process),
            _ => process.wait_for_line("ready: ", START_TIMEOUT).map(drop),
        };
        ready.map_err(|_| {
            let output = process.output();
            io::Error::other(format!("{} did not start: {}", self.name, output.trim()))
        })?;
        Ok(Running {
            process,
            _daemon: daemon,
            _files: files,
        })
    }
}

pub fn http_address(server: &Host) -> SocketAddr {
    (server.ipv4(), HTTP_PORT).into()
}

fn wait_for_port(host: &Host, process: &mut Process) -> io::Result<()> {
    let outcome = wait_until(START_TIMEOUT, || {
        let attempt = host.enter(|| TcpStream::connect(http_address(host)));
        (attempt.is_ok() || !process.is_running()).then_some(attempt)
    });
    outcome.ok_or(io::ErrorKind::TimedOut)?.map(drop)
}

/// Something that cargo has put beside this program.
pub fn built(path: &str) -> io::Result<PathBuf> {
    let path = env::current_exe()?.with_file_name(path);
    if !path.exists() {
        let message = format!("{} is not built: run `make bench`", path.display());
        return Err(io::Error::new(io::ErrorKind::NotFound, message));
    }
    Ok(path)
}

impl Running {
    /// The time that its threads have spent on a CPU.
    pub fn cpu_time(&self) -> io::Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            // A thread that served a command may have ended since it was listed.
            let figures = fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            nanos += figures
                .split(' ')
                .next()
                .and_then(|time| time.parse().ok())
                .unwrap_or(0);
        }
        Ok(Duration::from_nanos(nanos))
    }

    pub fn resident_bytes(&self) -> io::Result<f64> {
        self.size("status", "VmRSS:")
    }

    /// Its resident memory, with each shared page divided among the processes that map it.
    pub fn proportional_bytes(&self) -> io::Result<f64> {
        self.size("smaps_rollup", "Pss:")
    }

    fn size(&self, file: &str, label: &str) -> io::Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.process.id()))?;
        let line = text.lines().find_map(|line| line.strip_prefix(label));
        let kibibytes = line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok());
        let kibibytes: f64 = kibibytes.ok_or(io::Error::other("the server has exited"))?;
        Ok(kibibytes * 1024.0)
    }
}
