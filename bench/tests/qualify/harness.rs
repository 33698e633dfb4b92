//! The two sides on a veth pair, and a relay that stops the run at a chosen moment.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use serde_json::Value;
use shunt_testbed::{Host, Process, Testbed};
use tempfile::NamedTempFile;

pub const BENCH: &str = env!("CARGO_BIN_EXE_shunt-bench");
pub const TIMEOUT: Duration = Duration::from_secs(120);
pub const PORT: u16 = 7470;
const RELAY_PORT: u16 = 7480;

/// One side, whose standard output goes to a file.
pub struct Side {
    pub process: Process,
    stdout: NamedTempFile,
}

impl Side {
    pub fn start(host: &Host, flags: &str) -> Self {
        let stdout = NamedTempFile::new().unwrap();
        let mut command = host.command_line("sh -c");
        command.arg(r#"exec "$@" >"$0""#).arg(stdout.path());
        command.args([BENCH, "qualify", "--iface", host.interface()]);
        command.args(flags.split_whitespace());
        let process = Process::spawn(command).unwrap();
        Self { process, stdout }
    }

    pub fn server(bed: &Testbed, flags: &str) -> Self {
        let side = Self::start(
            &bed.server,
            &format!("--client {} {flags}", bed.client.ipv4()),
        );
        side.process.wait_for_line("waiting for", TIMEOUT).unwrap();
        side
    }

    pub fn client(bed: &Testbed, flags: &str) -> Self {
        let server = bed.server.ipv4();
        Self::start(
            &bed.client,
            &format!("--server {server} --quick --duration 20ms {flags}"),
        )
    }

    /// Returns what it printed on standard output.
    #[track_caller]
    pub fn exits_with(&mut self, code: i32) -> String {
        let status = self.process.wait(TIMEOUT).unwrap();
        let stdout = fs::read_to_string(&self.stdout).unwrap();
        assert_eq!(
            status.code(),
            Some(code),
            "{}{stdout}",
            self.process.output()
        );
        stdout
    }

    #[track_caller]
    pub fn report(&mut self, code: i32) -> Value {
        serde_json::from_str(&self.exits_with(code)).unwrap()
    }

    #[track_caller]
    pub fn assert_said(&self, text: &str) {
        let log = self.process.output();
        assert!(log.contains(text), "no {text:?} in {log}");
    }
}

/// The XDP programs, offloads, rings and addresses of both interfaces.
pub fn settings(bed: &Testbed) -> [String; 2] {
    [&bed.server, &bed.client].map(|host| {
        let commands = ["ip -details address show dev", "ethtool -k", "ethtool -l"];
        let run = |command| {
            host.run(&format!("{command} {}", host.interface()))
                .unwrap()
        };
        commands.map(run).concat()
    })
}

/// Starts a client whose control connection goes through a relay, and returns once Shunt serves.
/// The relay holds the server's word of that back until the sender is dropped.
pub fn client_held_at_first_mode(bed: &Testbed, flags: &str) -> (Side, mpsc::Sender<()>) {
    let listener = bed.server.listen((bed.server.ipv4(), RELAY_PORT)).unwrap();
    let to_server = bed
        .client
        .enter(|| TcpStream::connect((bed.server.ipv4(), PORT)));
    let ((reached, has_reached), (release, released)) = (mpsc::channel(), mpsc::channel());
    thread::spawn(move || {
        let (client, server) = (listener.accept()?.0, to_server?);
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let (mut requests, mut onward) = (client.try_clone()?, server.try_clone()?);
        thread::spawn(move || {
            let _ = io::copy(&mut requests, &mut onward);
            onward.shutdown(Shutdown::Both)
        });
        for line in BufReader::new(server).lines().map_while(Result::ok) {
            if line.contains("started") && !line.contains("kernel") {
                let _ = (reached.send(()), released.recv());
            }
            (&client).write_all((line + "\n").as_bytes())?;
        }
        client.shutdown(Shutdown::Both)
    });
    let client = Side::client(bed, &format!("--port {RELAY_PORT} {flags}"));
    let waited = has_reached.recv_timeout(TIMEOUT);
    assert!(waited.is_ok(), "{}", client.process.output());
    assert!(bed.server.has_xdp_program().unwrap());
    (client, release)
}

pub fn named<'a>(list: &'a Value, key: &str, name: &str) -> &'a Value {
    let found = list.as_array().unwrap().iter().find(|it| it[key] == name);
    found.unwrap_or_else(|| panic!("no {name} in {list:#}"))
}
