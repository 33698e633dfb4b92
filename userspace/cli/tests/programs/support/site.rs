//! A testbed with `shunt` and its library installed where every user can run them.

use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{self, Command, Output};
use std::sync::Mutex;
use std::time::Duration;
use std::{env, io, thread};

use shunt_testbed::process::lock;
use shunt_testbed::sys::check;
use shunt_testbed::{Process, Testbed, output_of, reset, wait_until};
use tempfile::TempDir;

/// How long anything may take. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(60);
pub const LIBRARY: &str = "libshunt_preload.so";
/// Words that run the rest of a command line with no privilege.
pub const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct Site {
    pub bed: Testbed,
    /// The programs' working folder, in which any user may write.
    folder: TempDir,
    /// The kernel's count of TCP segments, and `lo`'s of packets, when the servers were ready.
    baseline: Mutex<[u64; 2]>,
}

impl Site {
    pub fn new() -> Outcome<Self> {
        let site = Self {
            bed: Testbed::new()?,
            folder: TempDir::new()?,
            baseline: Mutex::default(),
        };
        fs::set_permissions(site.folder.path(), Permissions::from_mode(0o1777))?;
        site.install("bin", Some("bin"))?;
        Ok(site)
    }

    /// Puts `shunt` in one new folder, and its library in another.
    pub fn install(&self, programs: &str, libraries: Option<&str>) -> Outcome {
        let library = env::current_exe()?.with_file_name(LIBRARY);
        let files = [
            (Path::new(env!("CARGO_BIN_EXE_shunt")), Some(programs)),
            (&library, libraries),
        ];
        for (file, folder) in files {
            let Some(folder) = folder else { continue };
            // A file that this process wrote could be open in another test's child, and so be busy.
            let mut install = Command::new("install");
            output_of(install.arg("-D").arg(file).arg("-t").arg(self.path(folder)))?;
        }
        Ok(())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> io::Result<()> {
        fs::write(self.path(name), contents)?;
        fs::set_permissions(self.path(name), Permissions::from_mode(0o644))
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// A shell script on the server, in the folder. `$RUN` is `shunt run` up to the program.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.bed.server.command("sh");
        let shunt = self.path("bin/shunt");
        let run = format!("{} run --iface server0 --", shunt.display());
        command.current_dir(self.folder.path());
        command.env("SHUNT", shunt).env("RUN", run);
        command.env_remove("LD_PRELOAD").args(["-ec", script]);
        command
    }

    pub fn run(&self, script: &str) -> io::Result<String> {
        output_of(&mut self.shell(script))
    }

    /// The status, the standard output and the standard error.
    pub fn attempt(&self, script: &str) -> io::Result<(Option<i32>, String, String)> {
        let Output {
            status,
            stdout,
            stderr,
        } = self.shell(script).output()?;
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        Ok((status.code(), text(stdout), text(stderr)))
    }

    /// One command in the background. Its output is shown if the test fails.
    pub fn spawn(&self, line: &str) -> io::Result<Process> {
        Process::spawn(self.shell(&format!("exec {line} >>output.log 2>&1")))
    }

    pub fn start_daemon(&self, flags: &str) -> Outcome<Process> {
        let line = format!("exec $SHUNT daemon --iface server0 {flags} 2>>daemon.log");
        let daemon = Process::spawn(self.shell(&line))?;
        daemon.wait_for_line("ready: ", TIMEOUT)?;
        Ok(daemon)
    }

    /// Starts a program under `shunt run`, and waits until it listens.
    pub fn serve(&self, program: &str, port: u16) -> Outcome<Process> {
        let process = self.spawn(&format!("$RUN {program}"))?;
        self.wait_for_port(port)?;
        Ok(process)
    }

    /// The server's IPv4 and IPv6 addresses.
    pub fn addresses(&self, port: u16) -> [SocketAddr; 2] {
        (self.bed.server.addresses()).map(|address| (address, port).into())
    }

    /// Waits for a connection that the server's kernel does not see.
    pub fn wait_for_port(&self, port: u16) -> Outcome {
        eventually(&format!("Shunt answers on port {port}"), || {
            self.count_from_now()?;
            let (address, limit) = (self.addresses(port)[0], Duration::from_secs(1));
            let connect = || TcpStream::connect_timeout(&address, limit);
            let Ok(probe) = self.bed.client.enter(connect) else {
                thread::sleep(Duration::from_millis(20));
                return Ok(false);
            };
            // After a reset, the probe causes no more segments.
            reset(probe)?;
            let [segments, local] = self.kernel_traffic()?;
            Ok(segments <= local)
        })
    }

    pub fn count_from_now(&self) -> Outcome {
        *lock(&self.baseline) = [0; 2];
        let counts = self.kernel_traffic()?;
        *lock(&self.baseline) = counts;
        Ok(())
    }

    fn kernel_traffic(&self) -> Outcome<[u64; 2]> {
        let segments = self.bed.server.kernel_counter("TcpInSegs")?;
        let read = || fs::read_to_string("/proc/thread-self/net/dev");
        let devices = self.bed.server.enter(read)?;
        let local = devices.split_once(" lo:").ok_or("no lo")?.1;
        let local: u64 = local.split_whitespace().nth(1).ok_or("no lo")?.parse()?;
        let baseline = *lock(&self.baseline);
        Ok([segments - baseline[0], local - baseline[1]])
    }

    /// The server's kernel has received no TCP segment at all.
    #[track_caller]
    pub fn assert_accelerated(&self) {
        let [segments, local] = self.kernel_traffic().unwrap();
        assert_eq!(segments, 0, "the kernel got segments, {local} over lo");
    }

    /// The server's kernel has received TCP segments only over `lo`, as those of a relay.
    #[track_caller]
    pub fn assert_nothing_from_the_wire(&self) {
        let [segments, local] = self.kernel_traffic().unwrap();
        assert!(segments <= local, "{segments} segments, {local} over lo");
    }

    /// All that run in the server's namespace, each of which this test has started.
    pub fn processes(&self) -> io::Result<Vec<i32>> {
        let ours = fs::metadata(self.bed.server.path())?.ino();
        let names = fs::read_dir("/proc")?.flatten();
        let numbers = names.filter_map(|it| it.file_name().to_str()?.parse().ok());
        let is_ours = |number: &i32| {
            fs::metadata(format!("/proc/{number}/ns/net")).is_ok_and(|it| it.ino() == ours)
        };
        let others = numbers.filter(|number| *number as u32 != process::id());
        Ok(others.filter(is_ours).collect())
    }

    /// Waits until the programs, their private daemon and its XDP program are gone.
    pub fn wait_until_empty(&self) -> Outcome {
        eventually("all have ended", || Ok(self.processes()?.is_empty()))?;
        eventually("XDP is detached", || {
            Ok(!self.bed.server.has_xdp_program()?)
        })
    }

    /// Waits for a program to write its process ID.
    pub fn pid_in(&self, file: &str) -> Outcome<i32> {
        eventually(file, || Ok(self.read(file).ends_with('\n')))?;
        Ok(self.read(file).trim().parse()?)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        // Daemons have left the process groups that `Process` kills.
        wait_until(TIMEOUT, || {
            let left = self.processes().unwrap_or_default();
            for process in &left {
                let _ = signal(*process, libc::SIGKILL);
            }
            left.is_empty().then_some(())
        });
        // The test harness shows this only for a test that failed.
        for log in ["daemon.log", "output.log", "error.log"] {
            let text = self.read(log);
            let lines = Vec::from_iter(text.lines());
            let last = &lines[lines.len().saturating_sub(40)..];
            eprintln!("{log}:\n{}", last.join("\n"));
        }
    }
}

pub fn signal(process: i32, signal: i32) -> io::Result<()> {
    // SAFETY: takes no pointers.
    check(unsafe { libc::kill(process, signal) }).map(drop)
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> Outcome<bool>) -> Outcome {
    let outcome = wait_until(TIMEOUT, || match holds() {
        Ok(false) => None,
        settled => Some(settled.map(drop)),
    });
    outcome.ok_or_else(|| format!("timed out: {what}"))?
}
