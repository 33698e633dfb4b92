//! Checks against `surface.txt`: the flags, JSON fields and metrics of release 0.1.0.
//!
//! The other files here are as that release wrote or shipped them. None of them ever changes.

use std::process::Command;

use serde_json::Value;

/// The rest of each line that starts with `prefix`, of which there must be some.
pub fn promised(prefix: &str) -> Vec<&'static str> {
    let lines = include_str!("surface.txt").lines();
    let found: Vec<_> = lines.filter_map(|line| line.strip_prefix(prefix)).collect();
    assert!(!found.is_empty(), "nothing starts with {prefix:?}");
    found
}

pub fn assert_has_flags(name: &str, program: &str) {
    let flags = promised(&format!("flag {name} "));
    let flags: Vec<_> = flags.iter().flat_map(|line| line.split_once(' ')).collect();
    for group in flags.chunk_by(|a, b| a.0 == b.0) {
        let command = group[0].0;
        let help = Command::new(program)
            .args([command, "-h"])
            .output()
            .unwrap();
        let help = String::from_utf8(help.stdout).unwrap();
        // Only where a line defines a flag, and not where its text mentions one.
        let defined = help.lines().flat_map(|line| {
            let words = line
                .split([' ', ',', '[', '='])
                .filter(|word| !word.is_empty());
            words.take_while(|word| word.starts_with('-'))
        });
        let defined: Vec<_> = defined.collect();
        for (_, flag) in group {
            assert!(defined.contains(flag), "{name} {command} {flag} is gone");
        }
    }
}

pub fn assert_has_fields(command: &str, output: &Value) {
    for path in promised(&format!("json {command}")) {
        let pointer = path.replace("[]", "/0").replace('.', "/");
        assert!(
            output.pointer(&pointer).is_some(),
            "{command}{path} is gone"
        );
    }
}
