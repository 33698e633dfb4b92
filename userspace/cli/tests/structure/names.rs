//! No two types in a crate share a name.

use std::collections::BTreeMap;

use super::imports::tokens;
use super::{Sources, crates_in, read_modules};

/// Those of items at the top of a module. A type inside a function or a trait is no crate's name.
fn type_names(source: &str) -> impl Iterator<Item = &str> {
    let items = source.lines().filter(|line| !line.starts_with(' '));
    items.filter_map(|line| {
        let is_prefix = |word: &&str| ["pub", "(", "crate", "super", ")", "unsafe"].contains(word);
        let line = line
            .strip_prefix("pub(in ")
            .and_then(|rest| rest.split_once(')'))
            .map_or(line, |(_, rest)| rest);
        let mut words = tokens(line).skip_while(is_prefix);
        let is_type = ["struct", "enum", "trait", "type", "union"].contains(&words.next()?);
        words.next().filter(|_| is_type)
    })
}

fn duplicates(sources: &Sources) -> Vec<String> {
    let mut modules = BTreeMap::<_, Vec<_>>::new();
    for (module, source) in sources {
        for name in type_names(source) {
            modules.entry(name).or_default().push(module.join("::"));
        }
    }
    // Within one module, only `cfg` lets a name repeat.
    modules.values_mut().for_each(Vec::dedup);
    modules.retain(|_, modules| modules.len() > 1);
    Vec::from_iter(
        modules
            .iter()
            .map(|(name, modules)| format!("{name} in {}", modules.join(", "))),
    )
}

#[test]
fn no_two_types_in_a_crate_share_a_name() {
    let mut found = Vec::new();
    for folder in crates_in(&["bench", "tests", "userspace", "xdp-ebpf"]) {
        let (name, mut sources) = (folder.file_name().unwrap().display(), Sources::new());
        read_modules(&folder.join("src"), &[], &mut sources);
        found.extend(
            duplicates(&sources)
                .iter()
                .map(|it| format!("{name}: {it}")),
        );
    }
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn a_shared_name_is_found_whatever_its_kind_and_visibility() {
    let a =
        "pub(in crate::a) struct Turn;\nimpl X for Turn {\n    type Error = ();\n}\n// struct B;";
    let b = "pub(crate) enum Turn {}\ntype Error = ();\nstruct B;";
    let sources = [("a", a), ("b", b)].map(|(name, text)| (vec![name.to_owned()], text.to_owned()));
    assert_eq!(duplicates(&sources.into()), ["Turn in a, b"]);
}
