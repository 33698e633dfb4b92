//! `shunt-bench compare` as a whole. The figures themselves are not judged here.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use serde_json::Value;
use tempfile::TempDir;

/// A scenario spins on both CPUs, so two at once would crawl.
static CPUS: Mutex<()> = Mutex::new(());

#[test]
fn a_scenario_that_fails_leaves_the_others_results() {
    let _cpus = CPUS.lock();
    // With the two programs alone in a directory, the engine's benchmark cannot be found.
    let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let in_directory = |name| directory.path().join(name);
    for name in ["shunt", "shunt-bench"] {
        let built = Path::new(env!("CARGO_BIN_EXE_shunt-bench")).with_file_name(name);
        fs::hard_link(built, in_directory(name)).expect("first run `cargo build -p shunt-cli`");
    }
    let mut command = Command::new(in_directory("shunt-bench"));
    command.args(["compare", "--quick", "--only", "engine,keepalive", "--out"]);
    let output = command.arg(directory.path()).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success(), "{log}");

    let read = |name| fs::read_to_string(in_directory(name)).expect(&log);
    let results: Value = serde_json::from_str(&read("results.json")).unwrap();
    assert_eq!(results["format_version"], 1);
    let [keep_alive, engine] = [0, 1].map(|index| &results["scenarios"][index]);
    assert_eq!(keep_alive["targets"][1]["unit"], "x nginx", "{log}");
    assert!(engine["error"].as_str().unwrap().contains("make bench"));
    assert!(read("results.md").contains("**failed**"));
    for server in ["Shunt", "reflector baseline", "epoll", "nginx"] {
        assert!(
            read("throughput.svg").contains(&format!(">{server}<")),
            "{log}"
        );
    }

    // Its progress, its table and its error go to a pipe whose reader has gone.
    let (_, pipe) = std::io::pipe().unwrap();
    let mut command = Command::new(in_directory("shunt-bench"));
    command.args(["compare", "--quick", "--only", "engine", "--out"]);
    command
        .arg(directory.path())
        .stdout(pipe.try_clone().unwrap())
        .stderr(pipe);
    assert_eq!(command.status().unwrap().code(), Some(1));
}

/// The scenario fails on any wrong or missing reply, so this runs the server's rings end to end.
#[test]
fn the_memory_link_gets_right_replies_under_each_load() {
    let _cpus = CPUS.lock();
    let directory = TempDir::new().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_shunt-bench"));
    command.args(["compare", "--quick", "--only", "memory-link", "--out"]);
    let output = command.arg(directory.path()).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");

    let results = fs::read(directory.path().join("results.json")).unwrap();
    let results: Value = serde_json::from_slice(&results).unwrap();
    let count = |list: &str| results["scenarios"][0][list].as_array().unwrap().len();
    assert_eq!((count("series"), count("targets")), (8, 2), "{log}");
}
