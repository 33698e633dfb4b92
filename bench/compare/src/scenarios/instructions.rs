//! The instructions of a whole guest for a request: driver, kernel and program, on an emulated igb.
//!
//! The guest's clock moves a nanosecond for each instruction, so its busy time is their number.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs, io};

use shunt_testbed::{
    Driver, Kernel, Lab as Guests, LabBuilder, Nic, Process, output_of, wait_until,
};
use tempfile::NamedTempFile;

use super::browser::HEADERS;
use crate::lab::{CONNECTIONS, Lab};
use crate::results::{Findings, Goal};
use crate::servers::{NGINX_CONFIGURATION, built};

const PATIENCE: Duration = Duration::from_secs(120);
/// `/proc/uptime` counts in hundredths of a second, so this many give a figure to a percent.
const INSTRUCTIONS_PER_SAMPLE: f64 = 1e9;
const MOST_BURSTS: usize = 40;
pub const INSTRUCTIONS: &str = "instructions";
pub const ZERO_COPY: &str = "Shunt, zero-copy";
const NGINX: &str = "nginx";

pub struct Load {
    pub name: &'static str,
    path: &'static str,
    headers: &'static [&'static str],
    closes: bool,
    connections: u32,
}

impl Load {
    pub fn on(&self, server: &str) -> String {
        format!("{server}: {}", self.name)
    }

    /// Host comes after a browser's headers, and before any other.
    pub fn request(&self) -> String {
        let lines = |lines: &[&str]| String::from_iter(lines.iter().flat_map(|it| [it, "\r\n"]));
        let close = if self.closes {
            "Connection: close\r\n"
        } else {
            ""
        };
        let (path, headers) = (self.path, lines(self.headers));
        format!("GET {path} HTTP/1.1\r\n{headers}Host: 198.18.0.1\r\n{close}\r\n")
    }
}

pub const BARE: Load = Load {
    name: "a bare request",
    path: "/plaintext",
    headers: &[],
    closes: false,
    connections: CONNECTIONS,
};
pub const NEW: Load = Load {
    name: "a new connection",
    closes: true,
    ..BARE
};
pub const BROWSER: Load = Load {
    name: "a browser's request",
    path: "/json",
    headers: &HEADERS,
    ..BARE
};
const BULK: Load = Load {
    name: "a reply of 1 MB",
    path: "/bytes/1000000",
    connections: 4,
    ..BARE
};
/// The most of nginx's instructions that each should take.
const TARGETS: [(Load, f64); 3] = [(BARE, 1.0 / 12.0), (BROWSER, 1.0 / 9.0), (NEW, 0.1)];

const ON_IGB: &str = "--iface server0 --listen 80";

/// A name, a command in the guest, and what it is asked for.
type Server = (&'static str, &'static str, &'static [Load]);

/// Those on the kernel's stack come last, as what they leave behind keeps the port for a while.
#[rustfmt::skip]
const SERVERS: [Server; 6] = [
    (ZERO_COPY, "shunt serve --spin 0s --copy-mode zero-copy", &[BARE, BROWSER, NEW]),
    ("Shunt, copy", "shunt serve --spin 0s --copy-mode copy", &[BARE, BROWSER, NEW]),
    ("axum on Shunt", "env SHUNT_SPIN=0s axum", &[BARE, NEW]),
    (NGINX, "nginx -c /tmp/nginx.conf -p /tmp", &[BARE, BROWSER, NEW]),
    ("axum on tokio's sockets", "axum --kernel", &[BARE, NEW]),
    ("io_uring", "shunt-bench peer io-uring --iface server0 --address 198.18.0.1", &[BARE, NEW]),
];
#[rustfmt::skip]
const BULK_SERVERS: [Server; 4] = [
    (ZERO_COPY, "shunt serve --spin 0s --copy-mode zero-copy --segmentation-offload off", &[BULK]),
    ("Shunt, zero-copy with TSO", "shunt serve --spin 0s --copy-mode zero-copy --segmentation-offload on", &[BULK]),
    ("Shunt, copy", "shunt serve --spin 0s --copy-mode copy --segmentation-offload off", &[BULK]),
    ("Shunt, copy with TSO", "shunt serve --spin 0s --copy-mode copy --segmentation-offload on", &[BULK]),
];

pub fn run(lab: &Lab, findings: &mut Findings) -> io::Result<()> {
    let builder = Guests::builder(Kernel::Newest, Nic::new(Driver::Igb)).count_instructions();
    let wanted = INSTRUCTIONS_PER_SAMPLE / if lab.quick { 5.0 } else { 1.0 };
    count(&boot(builder.clone())?, &SERVERS, wanted, findings)?;
    // Emulating these frames is slow, and the figures have no target.
    count(
        &boot(builder.copy_by_words())?,
        &BULK_SERVERS,
        wanted / 4.0,
        findings,
    )?;
    for (load, most) in TARGETS {
        let ratio = findings.ratio([&load.on(ZERO_COPY), &load.on(NGINX)], INSTRUCTIONS)?;
        let measure = format!("Instructions for {}, whole guest", load.name);
        findings.target(&measure, ratio, "x nginx", Goal::AtMost(most));
    }
    Ok(())
}

fn boot(builder: LabBuilder) -> io::Result<Guests> {
    let programs = [
        built("shunt")?,
        env::current_exe()?,
        built("examples/axum")?,
        PathBuf::from("nginx"),
    ];
    let guest = programs
        .into_iter()
        .fold(builder, |builder, program| builder.program(program))
        .boot()?;
    guest
        .server
        .write_file("/tmp/nginx.conf", NGINX_CONFIGURATION)?;
    guest.server.run("mkdir -p /etc")?;
    guest
        .server
        .write_file("/etc/passwd", "root:x:0:0::/:\nnobody:x:65534:65534::/:\n")?;
    guest
        .server
        .write_file("/etc/group", "root:x:0:\nnogroup:x:65534:\n")?;
    guest
        .server
        .run("mount -t tracefs none /sys/kernel/tracing")?;
    Ok(guest)
}

/// Each load goes on until it has taken the `wanted` instructions.
fn count(
    guest: &Guests,
    servers: &[Server],
    wanted: f64,
    findings: &mut Findings,
) -> io::Result<()> {
    for &(name, command, loads) in servers {
        let mut server = start(guest, command)?;
        for load in loads {
            let burst = || wrk(guest, load);
            // This burst is also the warm-up.
            let calls = system_calls_per_packet(guest, burst)?;
            let (before, mut requests) = (Usage::read(guest)?, 0.0);
            let mut used = Usage::default();
            for _ in 0..MOST_BURSTS {
                requests += burst()?;
                used = Usage::read(guest)?.since(before);
                if used.instructions >= wanted {
                    break;
                }
            }
            let (each, user) = (
                used.instructions / requests,
                used.user_ticks / used.busy_ticks,
            );
            let subject = load.on(name);
            findings.sample(&subject, INSTRUCTIONS, each);
            findings.sample(&subject, "in the program", each * user);
            findings.sample(&subject, "in the kernel", each * (1.0 - user));
            findings.sample(&subject, "system calls a packet", calls);
        }
        server.signal(libc::SIGKILL)?;
        server.wait(PATIENCE)?;
    }
    Ok(())
}

/// Returns once it answers. Attaching and detaching each take the link down for a while.
fn start(guest: &Guests, command: &str) -> io::Result<Process> {
    let flags = if command.contains("serve ") || command.contains("axum") {
        ON_IGB
    } else {
        ""
    };
    let mut server = guest.server.spawn(&format!("{command} {flags}"))?;
    let fetch = format!(
        "curl --disable --silent --fail --max-time 2 http://{}/plaintext",
        guest.server.ipv4()
    );
    let answers = wait_until(PATIENCE, || {
        let answers = guest.client.run(&fetch).is_ok();
        (answers || !server.is_running()).then_some(answers)
    });
    match answers {
        Some(true) => Ok(server),
        _ => Err(io::Error::other(format!(
            "`{command}` does not answer: {}",
            server.output().trim()
        ))),
    }
}

/// The requests that were answered in three seconds. None may fail.
fn wrk(guest: &Guests, load: &Load) -> io::Result<f64> {
    // With `-H`, wrk puts headers in an order of its own.
    let script = NamedTempFile::new()?;
    fs::write(
        &script,
        format!("function request() return {:?} end", load.request()),
    )?;
    let (connections, server) = (load.connections, guest.server.ipv4());
    let mut command = guest.client.command_line(&format!(
        "wrk -t 1 -c {connections} -d 3s --timeout 60s http://{server}/ --script"
    ));
    let report = output_of(command.arg(script.path()))?;
    let count = report
        .lines()
        .find_map(|line| line.split_once(" requests in ")?.0.trim().parse().ok());
    count
        .filter(|_| !report.contains("errors") && !report.contains("Non-2xx"))
        .ok_or_else(|| io::Error::other(format!("wrk says: {report}")))
}

#[derive(Clone, Copy, Default)]
struct Usage {
    instructions: f64,
    /// The timer's samples, which tell user from kernel.
    user_ticks: f64,
    busy_ticks: f64,
}

impl Usage {
    fn read(guest: &Guests) -> io::Result<Self> {
        let text = guest.server.run("head -q -n 1 /proc/uptime /proc/stat")?;
        let [
            up,
            idle,
            user,
            nice,
            system,
            _,
            _,
            interrupts,
            soft_interrupts,
            ..,
        ] = numbers(&text)[..]
        else {
            return Err(io::Error::other(format!(
                "cannot read the guest's times: {text}"
            )));
        };
        Ok(Self {
            instructions: (up - idle) * 1e9,
            user_ticks: user + nice,
            busy_ticks: user + nice + system + interrupts + soft_interrupts,
        })
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            instructions: self.instructions - earlier.instructions,
            user_ticks: self.user_ticks - earlier.user_ticks,
            busy_ticks: self.busy_ticks - earlier.busy_ticks,
        }
    }
}

/// In a burst of its own, since tracing costs instructions.
fn system_calls_per_packet(guest: &Guests, burst: impl Fn() -> io::Result<f64>) -> io::Result<f64> {
    let packets = || {
        let counts = guest.client.run("cat /sys/class/net/tap0/statistics/rx_packets /sys/class/net/tap0/statistics/tx_packets")?;
        io::Result::Ok(numbers(&counts).iter().sum::<f64>())
    };
    let in_tracing = |script: &str| {
        guest
            .server
            .shell(&format!("cd /sys/kernel/tracing; {script}"))
    };
    let before = packets()?;
    in_tracing("echo >trace; echo 1 >events/raw_syscalls/sys_enter/enable")?;
    burst()?;
    let calls = in_tracing(
        "echo 0 >events/raw_syscalls/sys_enter/enable; grep -E '^(entries|overrun):' per_cpu/cpu0/stats",
    )?;
    Ok(numbers(&calls).iter().sum::<f64>() / (packets()? - before))
}

fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().flat_map(str::parse).collect()
}
