//! The instructions of a whole guest for a request: driver, kernel and program, on an emulated igb.
//!
//! The guests belong to the tests, so a program from tests/instructions does the counting. It prints
//! each sample as a line of JSON: the subject, the quantity and the value.

use std::io::{self, BufRead, BufReader};
use std::process::{Command, Stdio};

use super::browser::HEADERS;
use crate::harness::{CONNECTIONS, Harness};
use crate::results::{Findings, Goal};
use crate::servers::built;

pub const INSTRUCTIONS: &str = "instructions";
pub const ZERO_COPY: &str = "Shunt, zero-copy";
pub const AXUM_ATTACHED: &str = "axum attached to a daemon";
pub const AXUM_ON_KERNEL: &str = "axum on tokio's sockets";
pub const NGINX: &str = "nginx";
pub const NGINX_SENDFILE: &str = "nginx with sendfile";
pub const LINUX_GRO: &str = "Linux with GRO";
pub const IN_KERNEL: &str = "in the kernel";
pub const NGINX_UNDER_RUN: &str = "nginx under shunt run";
pub const REDIS: &str = "redis";
pub const REDIS_UNDER_RUN: &str = "redis under shunt run";

pub struct Load {
    pub name: &'static str,
    pub path: &'static str,
    headers: &'static [&'static str],
    closes: bool,
    pub connections: u32,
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
pub const BULK: Load = Load {
    name: "a reply of 1 MB",
    path: "/bytes/1000000",
    connections: 4,
    ..BARE
};
pub const FILE: Load = Load {
    name: "a file of 1 MB",
    path: "/files/1000000",
    ..BULK
};
/// Not HTTP: one connection to a server that discards what it reads.
pub const UPLOAD: Load = Load {
    name: "1 MB of an upload",
    path: "",
    connections: 1,
    ..BARE
};
/// A load, the server that Shunt is compared with, and the most of its instructions to take.
const TARGETS: [(Load, &str, f64); 5] = [
    (BARE, NGINX, 1.0 / 11.0),
    (BROWSER, NGINX, 1.0 / 11.0),
    (NEW, NGINX, 0.1),
    (FILE, NGINX_SENDFILE, 1.25),
    (UPLOAD, LINUX_GRO, 1.0),
];
/// `redis-benchmark` makes this load.
pub const GET: Load = Load {
    name: "a GET",
    ..BARE
};
/// Each program under `shunt run` should take this many times fewer instructions.
const UNMODIFIED: [(Load, [&str; 2], f64); 3] = [
    (BARE, [NGINX_UNDER_RUN, NGINX], 2.0),
    (NEW, [NGINX_UNDER_RUN, NGINX], 3.0),
    (GET, [REDIS_UNDER_RUN, REDIS], 2.3),
];

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let mut counter = Command::new(built("shunt-instructions")?)
        .args(harness.quick.then_some("--quick"))
        .stdout(Stdio::piped())
        .spawn()?;
    let output = counter.stdout.take().map(BufReader::new);
    let read = output
        .into_iter()
        .flat_map(BufRead::lines)
        .try_for_each(|line| {
            let (subject, quantity, value): (String, String, f64) = serde_json::from_str(&line?)?;
            findings.sample(&subject, &quantity, value);
            io::Result::Ok(())
        });
    let status = counter.wait()?;
    read?;
    if !status.success() {
        let message = format!("shunt-instructions failed ({status}): see its message");
        return Err(io::Error::other(message));
    }
    for (load, other, most) in TARGETS {
        let ratio = findings.ratio([&load.on(ZERO_COPY), &load.on(other)], INSTRUCTIONS)?;
        let measure = format!("Instructions for {}, whole guest", load.name);
        findings.target(&measure, ratio, &format!("x {other}"), Goal::AtMost(most));
    }
    let ratio = findings.ratio(
        [&BARE.on(AXUM_ATTACHED), &BARE.on(AXUM_ON_KERNEL)],
        INSTRUCTIONS,
    )?;
    let measure = "Instructions for a request to an attached axum, whole guest";
    findings.target(measure, ratio, "x tokio's sockets", Goal::AtMost(1.0 / 1.8));
    for (load, [accelerated, plain], fewer) in UNMODIFIED {
        let ratio = findings.ratio([&load.on(accelerated), &load.on(plain)], INSTRUCTIONS)?;
        let name = load.name;
        let measure = format!("{plain} under `shunt run`: instructions for {name}, whole guest");
        let goal = Goal::AtMost(1.0 / fewer);
        findings.target(&measure, ratio, &format!("x {plain}"), goal);
    }
    Ok(())
}
