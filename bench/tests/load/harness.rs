//! Runs the generator, and holds every report to its sums.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Output};
use std::time::Duration;

use serde_json::Value;
use shunt_testbed::Testbed;

pub const BENCH: &str = env!("CARGO_BIN_EXE_shunt-bench");
pub const TIMEOUT: Duration = Duration::from_secs(30);

pub fn command(bed: &Testbed, arguments: &str) -> Command {
    let mut command = bed.client.command(BENCH);
    command.args(["load", "--iface", bed.client.interface()]);
    command.args(arguments.split(' '));
    command
}

/// The generator alone sees `hosts`, which is written to `file`, as /etc/hosts.
pub fn command_with_hosts(bed: &Testbed, hosts: &str, file: &Path, arguments: &str) -> Command {
    fs::write(file, hosts).unwrap();
    let mut command = bed.client.command_line("unshare --mount sh -c");
    command
        .arg(r#"mount --no-mtab --bind "$0" /etc/hosts && exec "$@""#)
        .arg(file);
    command.args([BENCH, "load", "--iface", bed.client.interface()]);
    command.args(arguments.split(' '));
    command
}

pub fn signal(child: &Child, signal: i32) {
    // SAFETY: no memory is involved, and the id is still the child's, which has not been waited for.
    assert_eq!(unsafe { libc::kill(child.id() as i32, signal) }, 0);
}

pub fn output(bed: &Testbed, arguments: &str) -> Output {
    command(bed, arguments).output().unwrap()
}

pub fn url(bed: &Testbed, path: &str) -> String {
    format!("http://{}{path}", bed.server.ipv4())
}

pub fn json(output: &Output) -> Value {
    let log = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout).expect(&log)
}

pub fn report_of(output: &Output) -> Value {
    let report = json(output);
    assert_eq!(output.status.success(), report["requests"] != 0);
    assert_adds_up(&report);
    report
}

pub fn report(bed: &Testbed, path: &str, flags: &str) -> Value {
    report_of(&output(bed, &format!("{} --json {flags}", url(bed, path))))
}

pub fn good_report(bed: &Testbed, path: &str, flags: &str) -> Value {
    let report = report(bed, path, &format!("--timeout 20s {flags}"));
    assert_good(&report);
    report
}

/// For a run with `-n`. No timeout ends a stall, so that the run would end with requests missing.
pub fn report_with_long_timeout(bed: &Testbed, path: &str, flags: &str) -> Value {
    report(bed, path, &format!("--timeout 1h -d 1m {flags}"))
}

pub fn assert_fails_with(output: &Output, reason: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    let is_error = matches!(output.status.code(), Some(1 | 2));
    assert!(is_error && message.contains(reason), "{reason}: {message}");
}

pub fn assert_good(report: &Value) {
    assert!(kinds_of_error(report).is_empty(), "{report:#}");
    assert!(count(report, "/requests") > 0, "{report:#}");
}

pub fn number(report: &Value, pointer: &str) -> f64 {
    report
        .pointer(pointer)
        .and_then(Value::as_f64)
        .expect(pointer)
}

pub fn count(report: &Value, pointer: &str) -> u64 {
    report
        .pointer(pointer)
        .and_then(Value::as_u64)
        .expect(pointer)
}

pub fn kinds_of_error(report: &Value) -> Vec<&str> {
    let errors = report["errors"].as_object().unwrap().iter();
    let counted = errors.filter(|(_, count)| **count != 0);
    counted.map(|(kind, _)| kind.as_str()).collect()
}

pub fn has_limit(report: &Value, limit: &str) -> bool {
    let limits = report["generator"]["limits"].as_array().unwrap();
    limits.contains(&limit.into())
}

pub fn assert_adds_up(report: &Value) {
    let of = |name: &str| count(report, &format!("/{name}"));
    let sum = |name: &str| -> u64 {
        let counts = report[name].as_object().unwrap().values();
        counts.map(|count| count.as_u64().unwrap()).sum()
    };
    let series = |name| -> f64 {
        let seconds = report["series"].as_array().unwrap().iter();
        seconds.map(|second| number(second, name)).sum()
    };
    let (good, failed) = (of("requests"), of("requests_failed"));
    let ended = good + failed + of("requests_unsent");
    assert_eq!(of("requests_scheduled"), ended, "{report:#}");
    if report["settings"]["protocol"] != "tcp" {
        let bad = of("errors/status") + of("errors/body");
        assert_eq!(sum("statuses"), good + bad, "{report:#}");
    }
    if let mix @ [_, ..] = &report["mix"].as_array().unwrap()[..] {
        let sum = |name| mix.iter().map(|it| count(it, name)).sum::<u64>();
        assert_eq!([sum("/requests"), sum("/requests_failed")], [good, failed]);
    }
    assert!(sum("errors") >= failed, "{report:#}");
    assert_eq!(series("/requests"), good as f64, "{report:#}");
    assert_eq!(series("/errors"), sum("errors") as f64, "{report:#}");
    let seconds = number(report, "/seconds");
    assert!((series("/seconds") - seconds).abs() < 1e-6, "{report:#}");
    let in_time = number(report, "/requests_per_second") * seconds;
    if of("settings/machines") == 1 {
        assert_eq!(in_time.round() as u64, good - of("requests_late"));
    }
}
