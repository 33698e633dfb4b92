//! The service of docs/tutorial.md, started and reloaded by the commands of its unit file.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use shunt_testbed::{Process, wait_until};
use tempfile::TempDir;

use crate::examples::example_path;
use crate::support::*;

const TUTORIAL: &str = include_str!("../../../../docs/tutorial.md");

fn block(language: &str) -> &'static str {
    let (_, rest) = TUTORIAL.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

/// The unit, with our own paths for the program and its settings.
fn unit(folder: &TempDir) -> (String, PathBuf) {
    let settings = folder.path().join("shop.toml");
    let unit = block("ini").replace("/etc/shop.toml", settings.to_str().unwrap());
    let program = example_path("tutorial");
    (
        unit.replace("/usr/local/bin/shop", program.to_str().unwrap()),
        settings,
    )
}

#[test]
fn the_page_shows_the_example_that_is_run() {
    let (_, code) = include_str!("../../examples/tutorial.rs")
        .split_once("\n\n")
        .unwrap();
    assert!(TUTORIAL.contains(&format!("```rust,no_run\n{code}```")));
}

#[test]
fn systemd_analyze_accepts_the_unit() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("shop.service");
    fs::write(&path, unit(&folder).0).unwrap();
    let mut verify = Command::new("systemd-analyze");
    let output = verify
        .args(["verify", "--man=no"])
        .arg(path)
        .output()
        .unwrap();
    // An unknown key is only a warning, which names the file.
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !said.contains("shop"), "{said}");
}

/// Ends a process that a reload started, which is not our child.
struct Reloaded(libc::pid_t);

impl Drop for Reloaded {
    fn drop(&mut self) {
        // SAFETY: this only sends a signal.
        unsafe { libc::kill(self.0, libc::SIGKILL) };
    }
}

#[test]
fn the_service_serves_has_metrics_and_reloads() {
    let (bed, folder) = (testbed(1), TempDir::new().unwrap());
    let (unit, settings) = unit(&folder);
    let configure = |text: &str| fs::write(&settings, text.replace("eth0", bed.server.interface()));
    let socket = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&socket).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let hear = |key: &str| loop {
        let mut message = [0; 1024];
        let len = systemd.recv(&mut message).expect(key);
        let mut lines = str::from_utf8(&message[..len]).unwrap().lines();
        if let Some(value) = lines.find_map(|line| line.strip_prefix(key)) {
            break value.to_owned();
        }
    };
    let command = |key: &str| {
        let line = unit
            .lines()
            .find_map(|line| line.strip_prefix(key))
            .unwrap();
        let mut command = bed.server.command("sh");
        command
            .args(["-c", &format!("exec {line}")])
            .env("NOTIFY_SOCKET", &socket);
        command
    };
    let reload = || {
        command("ExecReload=")
            .stderr(Stdio::null())
            .status()
            .unwrap()
    };
    let curl = "curl -sSf --noproxy * --max-time 30";
    let greeting = || {
        bed.client
            .run(&format!("{curl} {}:8080", bed.server.ipv4()))
            .unwrap()
    };

    configure(block("toml")).unwrap();
    let mut first = Process::spawn(command("ExecStart=")).unwrap();
    assert_eq!(hear("READY="), "1");
    assert_eq!(greeting(), "Open for business");
    let metrics = bed
        .server
        .run(&format!("{curl} 127.0.0.1:9464/metrics"))
        .unwrap();
    assert!(metrics.contains("shunt_tcp_passive_opens_total{worker=\"0\"} 1\n"));

    configure(&block("toml").replace("greeting", "greting")).unwrap();
    assert!(!reload().success());
    assert_eq!(greeting(), "Open for business");

    configure(&block("toml").replace("Open for business", "Reloaded")).unwrap();
    assert!(reload().success());
    let _second = Reloaded(hear("MAINPID=").parse().unwrap());
    assert_eq!(greeting(), "Reloaded");
    assert!(wait_until(TIMEOUT, || (!first.is_running()).then_some(())).is_some());
    assert!(first.wait(TIMEOUT).unwrap().success(), "{}", first.output());
}
