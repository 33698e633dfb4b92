//! What each crate builds without.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

#[test]
fn only_tests_depend_on_the_crates_under_tests() {
    let output = Command::new(env!("CARGO"))
        .args(["metadata", "--format-version=1", "--no-deps", "--offline"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    let metadata: Value = serde_json::from_slice(&output.stdout).expect(&log);
    let tests = Path::new(metadata["workspace_root"].as_str().unwrap()).join("tests");
    let is_in_tests = |path: &Value| {
        path.as_str()
            .is_some_and(|it| Path::new(it).starts_with(&tests))
    };

    let packages = metadata["packages"].as_array().unwrap().iter();
    let (for_tests, for_programs): (Vec<_>, Vec<_>) = packages
        .filter(|package| !is_in_tests(&package["manifest_path"]))
        .flat_map(|package| {
            let dependencies = package["dependencies"].as_array().unwrap().iter();
            dependencies
                .filter(|it| is_in_tests(&it["path"]))
                .map(|it| {
                    (
                        &it["kind"],
                        format!("{} -> {}", package["name"], it["name"]),
                    )
                })
        })
        .partition(|(kind, _)| *kind == "dev");
    assert!(!for_tests.is_empty(), "the test bed has no users");
    assert!(for_programs.is_empty(), "{for_programs:#?}");
}

#[test]
fn a_client_of_a_running_stack_builds_without_aya_or_clang() {
    let needed_by = |package| {
        let output = Command::new(env!("CARGO"))
            .args("tree --offline --edges no-dev --prefix none --package".split(' '))
            .arg(package)
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        let tree = String::from_utf8(output.stdout).unwrap();
        // `shunt-xdp` is the crate whose build runs clang.
        ["aya ", "shunt-xdp "].map(|name| tree.lines().any(|line| line.starts_with(name)))
    };
    assert_eq!(needed_by("shunt-runtime"), [true; 2]);
    assert_eq!(needed_by("shunt-ipc"), [false; 2]);
}
