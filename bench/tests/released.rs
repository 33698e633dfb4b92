//! What release 0.1.0 promised of `shunt-bench`: its flags, its report and its stored results.

use std::fs;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use shunt_testbed::{Process, Testbed, output_of};
use tempfile::TempDir;

#[path = "../../userspace/cli/tests/released/surface.rs"]
mod surface;

const BENCH: &str = env!("CARGO_BIN_EXE_shunt-bench");

/// `now` has all that `then` had, and each of its numbers and texts is `alike`.
fn assert_holds(path: &str, now: &Value, then: &Value, alike: fn(&Value, &Value) -> bool) {
    let children: Vec<_> = match then {
        Value::Object(fields) => fields.keys().cloned().collect(),
        Value::Array(items) => (0..items.len()).map(|index| index.to_string()).collect(),
        _ => return assert!(alike(now, then), "{path} was {then}, and is {now}"),
    };
    for child in children {
        let (pointer, path) = (format!("/{child}"), format!("{path}/{child}"));
        let now = now
            .pointer(&pointer)
            .unwrap_or_else(|| panic!("{path} is gone"));
        assert_holds(&path, now, then.pointer(&pointer).unwrap(), alike);
    }
}

#[test]
fn its_flags_exist() {
    surface::assert_has_flags("shunt-bench", BENCH);
}

#[test]
fn a_load_report_has_its_fields_with_their_types() {
    let bed = Testbed::new().unwrap();
    let mut serve = bed
        .server
        .command(std::path::Path::new(BENCH).with_file_name("shunt"));
    serve.args(["serve", "--iface", bed.server.interface(), "--listen", "80"]);
    let server = Process::spawn(serve).expect("first run `cargo build -p shunt-cli`");
    server
        .wait_for_line("ready: ", Duration::from_secs(30))
        .unwrap();
    let mut load = bed.client.command(BENCH);
    load.args(["load", &format!("http://{}/plaintext", bed.server.ipv4())]);
    load.args(["--iface", bed.client.interface()]);
    let report = output_of(load.args("-c 4 -R 100 -d 1s --json".split(' '))).unwrap();
    let report: Value = serde_json::from_str(&report).unwrap();

    surface::assert_has_fields("load", &report);
    let released = include_str!("../../userspace/cli/tests/released/load.json");
    let same_type = |a: &Value, b: &Value| std::mem::discriminant(a) == std::mem::discriminant(b);
    assert_holds(
        "",
        &report,
        &serde_json::from_str(released).unwrap(),
        same_type,
    );
    assert_eq!(report["format_version"], 1);
}

#[test]
fn its_results_outlast_an_update_whole() {
    let released = include_str!("../../userspace/cli/tests/released/results.json");
    // Beside these two programs there is no engine benchmark, so that scenario fails at once.
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let in_directory = |name| directory.path().join(name);
    for name in ["shunt", "shunt-bench"] {
        let built = std::path::Path::new(BENCH).with_file_name(name);
        fs::hard_link(built, in_directory(name)).expect("first run `cargo build -p shunt-cli`");
    }
    fs::write(in_directory("results.json"), released).unwrap();
    let mut command = Command::new(in_directory("shunt-bench"));
    command.args([
        "compare", "--quick", "--update", "--only", "engine", "--out",
    ]);
    let output = command.arg(directory.path()).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(in_directory("results.md").exists(), "{log}");

    let scenarios = |json: &str| {
        let results: Value = serde_json::from_str(json).unwrap();
        results["scenarios"].as_array().unwrap().clone()
    };
    let kept = scenarios(&fs::read_to_string(in_directory("results.json")).unwrap());
    // Reading a number may round its last digit.
    let same = |a: &Value, b: &Value| match a.as_f64().zip(b.as_f64()) {
        Some((a, b)) => (a - b).abs() <= b.abs() * 1e-12,
        None => a == b,
    };
    for then in scenarios(released)
        .iter()
        .filter(|it| it["name"] != "engine")
    {
        let now = kept.iter().find(|now| now["name"] == then["name"]);
        assert_holds(
            &then["name"].to_string(),
            now.unwrap_or(&Value::Null),
            then,
            same,
        );
    }
}
