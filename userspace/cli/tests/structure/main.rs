//! Imports point one way: among the modules of one parent, in any crate, they form no circle.

mod dependencies;
mod imports;
mod names;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use imports::{ModulePath, paths_in};

/// Each module of a crate, apart from its tests, with its source.
type Sources = BTreeMap<ModulePath, String>;

fn read_modules(folder: &Path, parent: &[String], sources: &mut Sources) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let module = match name {
            "tests" | "bin" => continue,
            "lib" | "main" | "mod" => parent.to_vec(),
            _ => [parent, &[name.to_owned()]].concat(),
        };
        if path.is_dir() {
            read_modules(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = fs::read_to_string(&path).unwrap();
            let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
            sources.entry(module).or_default().push_str(code);
        }
    }
}

/// The module that defines what `path` names, through any number of re-exports.
fn definition(path: &[String], sources: &Sources) -> ModulePath {
    let depth = (0..=path.len()).rfind(|depth| sources.contains_key(&path[..*depth]));
    let (module, rest) = path.split_at(depth.unwrap_or(0));
    let is_origin = |used: &ModulePath| {
        used.len() > module.len() + 1 && used.starts_with(module) && used.last() == rest.first()
    };
    let mut used = paths_in(module, sources).into_iter();
    match used.find(is_origin) {
        Some(origin) if sources.contains_key(&origin[..=module.len()]) => {
            definition(&origin, sources)
        }
        _ => module.to_vec(),
    }
}

/// The imports that are part of a circle, each as `importer -> imported`.
fn circles(sources: &Sources) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for from in sources.keys() {
        for to in paths_in(from, sources)
            .iter()
            .map(|path| definition(path, sources))
        {
            // Where the two paths part, one sibling imports another.
            if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                edges.insert((from[..=fork].join("::"), to[..=fork].join("::")));
            }
        }
    }
    let leads_to = |start: &String, goal: &String| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
        while let Some(module) = next.pop() {
            let onward = edges.iter().filter(|(from, _)| from == module);
            next.extend(onward.map(|(_, to)| to).filter(|to| seen.insert(*to)));
        }
        seen.contains(goal)
    };
    let circular = edges.iter().filter(|(from, to)| leads_to(to, from));
    circular
        .map(|(from, to)| format!("{from} -> {to}"))
        .collect()
}

/// The crates that are these top-level folders, or are directly in them.
fn crates_in(folders: &[&str]) -> Vec<PathBuf> {
    let root = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..");
    let mut crates: Vec<_> = folders.iter().map(|name| root.join(name)).collect();
    for folder in crates.clone() {
        let entries = fs::read_dir(folder).unwrap();
        crates.extend(entries.map(|entry| entry.unwrap().path()));
    }
    crates.retain(|folder| {
        let has = |file| folder.join(file).exists();
        has("Cargo.toml") && (has("src/lib.rs") || has("src/main.rs"))
    });
    crates
}

#[test]
fn no_crate_has_a_circle_of_imports() {
    let mut found = Vec::new();
    for folder in crates_in(&["bench", "tests", "userspace", "xdp-ebpf"]) {
        let (name, mut sources) = (folder.file_name().unwrap().display(), Sources::new());
        read_modules(&folder.join("src"), &[], &mut sources);
        assert!(!sources.is_empty(), "{name} has no source");
        found.extend(
            circles(&sources)
                .iter()
                .map(|edge| format!("{name}: {edge}")),
        );
    }
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn a_circle_is_found_through_re_exports_and_descendants() {
    let with_b = |source: &str| {
        let modules = [
            ("", "pub use a::{inner::A, Other}; pub use self::b::B;"),
            ("a", "use self::inner::A;"),
            ("a inner", "use crate::{B, c};"),
            ("b", source),
            ("c", ""),
        ];
        let module = |(path, source): (&str, &str)| {
            (
                path.split_whitespace().map(String::from).collect(),
                source.to_owned(),
            )
        };
        circles(&modules.into_iter().map(module).collect())
    };
    for source in [
        "use crate::A;",
        "use super::a::*;",
        "fn f(_: crate::Other) {}",
    ] {
        assert_eq!(with_b(source), ["a -> b", "b -> a"], "{source}");
    }
    assert!(with_b("use crate::c; // unlike crate::A").is_empty());
}
