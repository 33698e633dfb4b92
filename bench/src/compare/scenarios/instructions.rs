//! The instructions of a whole guest for a request: driver, kernel and program, on an emulated igb.
//!
//! The guest's clock moves a nanosecond for each instruction, so its busy time is their number.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, io};

use shunt_testbed::{Driver, Kernel, Lab as Guests, Nic, Process, output_of, wait_until};

use super::browser::HEADERS;
use crate::compare::lab::{CONNECTIONS, Lab};
use crate::compare::results::{Findings, Goal};
use crate::compare::servers::{NGINX_CONFIGURATION, built};

const PATIENCE: Duration = Duration::from_secs(120);
/// `/proc/uptime` counts in hundredths of a second, so this many give a figure to a percent.
const INSTRUCTIONS_PER_SAMPLE: f64 = 1e9;
const MOST_BURSTS: usize = 40;
const ZERO_COPY: &str = "Shunt, zero-copy";
const NGINX: &str = "nginx";

const ON_IGB: &str = "--iface server0 --listen 80";
/// Each with its command in the guest, and how many of the [`LOADS`] it can answer.
const SERVERS: [(&str, &str, usize); 6] = [
    (ZERO_COPY, "shunt serve --copy-mode zero-copy --spin 0s", 3),
    ("Shunt, copy", "shunt serve --copy-mode copy --spin 0s", 3),
    (NGINX, "nginx -c /tmp/nginx.conf -p /tmp", 3),
    (
        "io_uring",
        "shunt-bench peer io-uring --iface server0 --address 198.18.0.1",
        2,
    ),
    ("axum on Shunt", "env SHUNT_SPIN=0s axum", 2),
    ("axum on tokio's sockets", "axum --kernel", 2),
];
/// Each with its path, its headers, and the most of nginx's instructions that it should take.
const LOADS: [(&str, &str, &[&str], f64); 3] = [
    ("a bare request", "/plaintext", &[], 1.0 / 12.0),
    (
        "a new connection",
        "/plaintext",
        &["Connection: close"],
        1.0 / 10.0,
    ),
    ("a browser's request", "/json", &HEADERS, 1.0 / 9.0),
];

pub fn run(lab: &Lab, findings: &mut Findings) -> io::Result<()> {
    let programs = [
        built("shunt")?,
        env::current_exe()?,
        built("examples/axum")?,
        PathBuf::from("nginx"),
    ];
    let builder = Guests::builder(Kernel::Newest, Nic::new(Driver::Igb)).count_instructions();
    let guest = programs
        .into_iter()
        .fold(builder, |builder, program| builder.program(program))
        .boot()?;
    guest
        .server
        .write_file("/tmp/nginx.conf", NGINX_CONFIGURATION)?;
    guest
        .server
        .write_file("/etc/passwd", "root:x:0:0::/:\nnobody:x:65534:65534::/:\n")?;
    guest
        .server
        .write_file("/etc/group", "root:x:0:\nnogroup:x:65534:\n")?;
    guest
        .server
        .run("mount -t tracefs none /sys/kernel/tracing")?;
    let wanted = INSTRUCTIONS_PER_SAMPLE / if lab.quick { 5.0 } else { 1.0 };

    for (name, command, loads) in SERVERS {
        let mut server = start(&guest, command)?;
        for (load, path, headers, _) in &LOADS[..loads] {
            let burst = || wrk(&guest, path, headers);
            burst()?;
            let (before, mut requests) = (Usage::read(&guest)?, 0.0);
            let mut used = Usage::default();
            for _ in 0..MOST_BURSTS {
                requests += burst()?;
                used = Usage::read(&guest)?.since(before);
                if used.instructions >= wanted {
                    break;
                }
            }
            let (each, user) = (
                used.instructions / requests,
                used.user_ticks / used.busy_ticks,
            );
            findings.sample(name, &format!("instructions for {load}"), each);
            findings.sample(name, &format!("user instructions for {load}"), each * user);
            findings.sample(
                name,
                &format!("kernel instructions for {load}"),
                each * (1.0 - user),
            );
            let calls = system_calls_per_packet(&guest, burst)?;
            findings.sample(name, &format!("system calls a packet for {load}"), calls);
        }
        server.signal(libc::SIGKILL)?;
        server.wait(PATIENCE)?;
    }
    LOADS.iter().try_for_each(|(load, _, _, most)| {
        let (measure, quantity) = (
            format!("Instructions for {load}, whole guest"),
            format!("instructions for {load}"),
        );
        findings.compare(&measure, [ZERO_COPY, NGINX], &quantity, Goal::AtMost(*most))
    })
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
fn wrk(guest: &Guests, path: &str, headers: &[&str]) -> io::Result<f64> {
    let url = format!("http://{}{path}", guest.server.ipv4());
    let mut command = guest.client.command_line(&format!(
        "wrk -t 1 -c {CONNECTIONS} -d 3s --timeout 60s {url}"
    ));
    let report = output_of(command.args(headers.iter().flat_map(|header| ["-H", header])))?;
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
