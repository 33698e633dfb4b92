//! The manual's one table of settings is whole, and names nothing that does not exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

const SHUNT: &str = env!("CARGO_BIN_EXE_shunt");

/// The flag, key and method of each row, any of which may be empty.
fn rows() -> Vec<[&'static str; 3]> {
    let manual = include_str!("../../../../docs/configuration.md");
    let lines = manual
        .lines()
        .skip_while(|line| !line.starts_with("| Flag |"))
        .skip(2);
    let rows = lines
        .take_while(|line| line.starts_with('|'))
        .filter(|line| !line.starts_with("| **"));
    let cells = |row: &'static str| {
        let mut cells = row
            .split('|')
            .skip(1)
            .map(|cell| cell.trim_matches([' ', '`']));
        std::array::from_fn(|_| cells.next().unwrap())
    };
    rows.map(cells).collect()
}

fn column(index: usize) -> BTreeSet<&'static str> {
    let cells = rows().into_iter().map(|row| row[index]);
    cells.filter(|cell| !cell.is_empty()).collect()
}

#[test]
fn the_table_has_every_flag() {
    let help_of = |command| Command::new(SHUNT).args([command, "-h"]).output().unwrap();
    let help = ["serve", "daemon"].map(|command| help_of(command).stdout);
    let help = String::from_utf8(help.concat()).unwrap();
    let first_words = help
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    let is_setting = |word: &&str| {
        word.starts_with("--") && !["--background", "--check", "--config"].contains(word)
    };
    assert_eq!(column(0), first_words.filter(is_setting).collect());
    for [flag, key, _] in rows() {
        assert!(
            flag.is_empty() || flag == format!("--{key}"),
            "{flag} is not {key}"
        );
    }
}

#[test]
fn each_key_of_the_table_is_known() {
    for key in column(1) {
        let variable = format!("SHUNT_{}", key.to_uppercase().replace('-', "_"));
        let mut check = Command::new(SHUNT);
        let line = match key == "group" || key.ends_with("-per-process") {
            true => "daemon --check --iface eth0",
            false => "serve --check --iface eth0 --listen 80",
        };
        check.args(line.split(' '));
        let output = check.env(&variable, "a b").output().unwrap();
        // The value is refused or printed. An unknown variable would be passed over.
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(said.contains("\"a b\""), "{variable}: {said}");
    }
}

fn setters_in(folder: &Path, found: &mut BTreeSet<String>) {
    for path in fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            setters_in(&path, found);
            continue;
        }
        let source = fs::read_to_string(path).unwrap();
        for block in source.split("\nimpl Builder {").skip(1) {
            let functions = block.split("\n}").next().unwrap().split("pub fn ").skip(1);
            let heads = functions.filter_map(|function| function.split_once(" {\n"));
            let setters = heads.filter(|(head, _)| head.ends_with("-> Self"));
            found.extend(
                setters.filter_map(|(head, _)| Some(head.split(['(', '<']).next()?.to_owned())),
            );
        }
    }
}

#[test]
fn the_table_has_every_setting_of_the_builder() {
    let mut setters = BTreeSet::new();
    setters_in(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("../shunt/src"),
        &mut setters,
    );
    assert_eq!(column(2), setters.iter().map(String::as_str).collect());
}
