//! Counts a guest's instructions for the `instructions` scenario of `shunt-bench compare`.
//!
//! The guest's clock moves a nanosecond for each instruction, so its busy time is their number.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs, io};

use shunt_compare::NGINX_CONFIGURATION;
use shunt_compare::instructions::{
    AXUM_ATTACHED, AXUM_ON_KERNEL, BARE, BROWSER, BULK, FILE, GET, IN_KERNEL, INSTRUCTIONS,
    LINUX_GRO, Load, NEW, NGINX, NGINX_SENDFILE, NGINX_UNDER_RUN, REDIS, REDIS_UNDER_RUN, UPLOAD,
    ZERO_COPY,
};
use shunt_compare::peers::{HTTP_PORT, SINK_PORT};
use shunt_testbed::{
    Driver, Kernel, Lab, LabBuilder, Nic, Process, built_program, output_of, wait_until,
};
use tempfile::NamedTempFile;

const TIMEOUT: Duration = Duration::from_secs(120);
/// `/proc/uptime` counts in hundredths of a second, so this many give a figure to a percent.
const INSTRUCTIONS_PER_SAMPLE: f64 = 1e9;
const MOST_BURSTS: usize = 40;
const MEGABYTE: usize = 1_000_000;
const MEGABYTES_PER_UPLOAD: u32 = 100;
const REDIS_PORT: u16 = 6379;
const ON_IGB: &str = "--iface server0 --listen 80";

/// A name, a command in the guest, and what it is asked for.
type Server = (&'static str, &'static str, &'static [Load]);

/// Those on the kernel's stack come last, as what they leave behind keeps the port for a while.
#[rustfmt::skip]
const SERVERS: [Server; 10] = [
    (ZERO_COPY, "shunt serve --spin 0s --copy-mode zero-copy", &[BARE, BROWSER, NEW]),
    ("Shunt, copy", "shunt serve --spin 0s --copy-mode copy", &[BARE, BROWSER, NEW]),
    ("axum on Shunt", "env SHUNT_SPIN=0s axum", &[BARE, NEW]),
    (AXUM_ATTACHED, "axum --attach", &[BARE]),
    (NGINX_UNDER_RUN, "shunt run --iface server0 nginx -c /tmp/nginx.conf -p /tmp", &[BARE, NEW]),
    (REDIS_UNDER_RUN, "shunt run --iface server0 redis-server --protected-mode no", &[GET]),
    (REDIS, "redis-server --protected-mode no", &[GET]),
    (NGINX, "nginx -c /tmp/nginx.conf -p /tmp", &[BARE, BROWSER, NEW]),
    (AXUM_ON_KERNEL, "axum --kernel", &[BARE, NEW]),
    ("io_uring", "shunt-bench peer io-uring --iface server0 --address 198.18.0.1", &[BARE, NEW]),
];
#[rustfmt::skip]
const BULK_SERVERS: [Server; 8] = [
    (ZERO_COPY, "shunt serve --spin 0s --copy-mode zero-copy --segmentation-offload off", &[BULK]),
    ("Shunt, zero-copy with TSO", "shunt serve --spin 0s --copy-mode zero-copy --segmentation-offload on", &[BULK]),
    ("Shunt, copy", "shunt serve --spin 0s --copy-mode copy --segmentation-offload off", &[BULK]),
    ("Shunt, copy with TSO", "shunt serve --spin 0s --copy-mode copy --segmentation-offload on", &[BULK]),
    (ZERO_COPY, "shunt serve --spin 0s --copy-mode zero-copy --root /tmp", &[FILE]),
    // Zero-copy is the default on igb.
    (ZERO_COPY, "shunt-bench peer bulk-shunt-sleeping --iface server0 --address 198.18.0.1", &[UPLOAD]),
    (NGINX_SENDFILE, "nginx -c /tmp/nginx.conf -p /tmp", &[FILE]),
    (LINUX_GRO, "shunt-bench peer bulk-linux --iface server0 --address 198.18.0.1", &[UPLOAD]),
];

fn main() -> ExitCode {
    match run(env::args().any(|argument| argument == "--quick")) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(quick: bool) -> io::Result<()> {
    let builder = Lab::builder(Kernel::Newest, Nic::new(Driver::Igb)).count_instructions();
    let wanted = INSTRUCTIONS_PER_SAMPLE / if quick { 5.0 } else { 1.0 };
    count(&boot(builder.clone())?, &SERVERS, wanted)?;
    let guest = boot(builder.copy_by_words())?;
    guest.server.run("mkdir -p /tmp/files")?;
    (guest.server).write_file(&format!("/tmp{}", FILE.path), vec![b'x'; MEGABYTE])?;
    // Emulating these frames is slow.
    count(&guest, &BULK_SERVERS, wanted / 4.0)
}

fn print_sample(subject: &str, quantity: &str, value: f64) -> io::Result<()> {
    let line = serde_json::to_string(&(subject, quantity, value))?;
    writeln!(io::stdout(), "{line}")
}

fn boot(builder: LabBuilder) -> io::Result<Lab> {
    let programs = [
        built_program("shunt")?,
        built_program("shunt-bench")?,
        built_program("examples/axum")?,
        built_program("libshunt_preload.so")?,
        PathBuf::from("nginx"),
        PathBuf::from("redis-server"),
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
fn count(guest: &Lab, servers: &[Server], wanted: f64) -> io::Result<()> {
    for &(name, command, loads) in servers {
        let port = match loads[0].name {
            name if name == UPLOAD.name => SINK_PORT,
            name if name == GET.name => REDIS_PORT,
            _ => HTTP_PORT,
        };
        let address = (guest.server.ipv4(), port).into();
        let attaches = command.contains("--attach") || command.starts_with("shunt run");
        let daemon = attaches.then(|| start_daemon(guest));
        let daemon = daemon.transpose()?;
        let server = start(guest, command, address)?;
        for load in loads {
            let burst = || match port {
                SINK_PORT => upload(guest, address),
                REDIS_PORT => redis_benchmark(guest),
                _ => wrk(guest, load),
            };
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
            print_sample(&subject, INSTRUCTIONS, each)?;
            print_sample(&subject, "in the program", each * user)?;
            print_sample(&subject, IN_KERNEL, each * (1.0 - user))?;
            print_sample(&subject, "system calls a packet", calls)?;
        }
        for mut process in [server].into_iter().chain(daemon) {
            process.signal(libc::SIGKILL)?;
            process.wait(TIMEOUT)?;
        }
    }
    Ok(())
}

fn start_daemon(guest: &Lab) -> io::Result<Process> {
    let daemon = (guest.server).spawn("shunt daemon --iface server0 --spin 0s")?;
    daemon.wait_for_line("ready: ", TIMEOUT).map(|_| daemon)
}

/// Returns once it answers. Attaching and detaching each take the link down for a while.
fn start(guest: &Lab, command: &str, address: SocketAddr) -> io::Result<Process> {
    let flags = if command.contains("serve ") || command.contains("axum") {
        ON_IGB
    } else {
        ""
    };
    let mut server = guest.server.spawn(&format!("{command} {flags}"))?;
    let connect = || TcpStream::connect_timeout(&address, Duration::from_secs(2));
    let answers = wait_until(TIMEOUT, || {
        let answers = guest.client.enter(connect).is_ok();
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
fn wrk(guest: &Lab, load: &Load) -> io::Result<f64> {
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

/// The megabytes that the server has read.
fn upload(guest: &Lab, address: SocketAddr) -> io::Result<f64> {
    let connect = || TcpStream::connect_timeout(&address, TIMEOUT);
    let mut stream = guest.client.enter(connect)?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let block = vec![b'x'; MEGABYTE];
    (0..MEGABYTES_PER_UPLOAD).try_for_each(|_| stream.write_all(&block))?;
    stream.shutdown(Shutdown::Write)?;
    // The server closes once it has read everything.
    stream.read_to_end(&mut Vec::new())?;
    Ok(MEGABYTES_PER_UPLOAD.into())
}

/// The GETs that were answered, which are so many that opening the connections hardly counts.
fn redis_benchmark(guest: &Lab) -> io::Result<f64> {
    const REQUESTS: u32 = 30_000;
    let (connections, server) = (GET.connections, guest.server.ipv4());
    (guest.client).run(&format!(
        "timeout 300 redis-cli -h {server} set key:__rand_int__ xxx"
    ))?;
    guest.client.run(&format!(
        "timeout 300 redis-benchmark -q -t get -h {server} -c {connections} -n {REQUESTS}"
    ))?;
    Ok(REQUESTS.into())
}

#[derive(Clone, Copy, Default)]
struct Usage {
    instructions: f64,
    /// The timer's samples, which tell user from kernel.
    user_ticks: f64,
    busy_ticks: f64,
}

impl Usage {
    fn read(guest: &Lab) -> io::Result<Self> {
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
fn system_calls_per_packet(guest: &Lab, burst: impl Fn() -> io::Result<f64>) -> io::Result<f64> {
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
