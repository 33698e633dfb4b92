//! Finds the paths within its own crate that a module's source names.

use std::collections::BTreeMap;
use std::iter::Peekable;

/// From the crate's root.
pub type ModulePath = Vec<String>;

/// Words, `::` and single other characters, without comments.
pub fn tokens(source: &str) -> impl Iterator<Item = &str> {
    source.lines().flat_map(|line| {
        let mut rest = line.split("//").next().unwrap_or_default();
        std::iter::from_fn(move || {
            rest = rest.trim_start();
            let word = rest.find(|c: char| !c.is_alphanumeric() && c != '_');
            let len = match word.unwrap_or(rest.len()) {
                0 if rest.starts_with("::") => 2,
                0 => rest.chars().next()?.len_utf8(),
                len => len,
            };
            let token;
            (token, rest) = rest.split_at(len);
            Some(token)
        })
    })
}

/// Reads what follows `prefix`, as in `::a::{b, c::D}`.
fn read_tree<'a>(
    mut prefix: ModulePath,
    tokens: &mut Peekable<impl Iterator<Item = &'a str>>,
    found: &mut Vec<ModulePath>,
    mut at_name: bool,
) {
    while at_name || tokens.next_if_eq(&"::").is_some() {
        at_name = false;
        match tokens.next().unwrap_or_default() {
            "{" => {
                while tokens.next_if_eq(&"}").is_none() {
                    read_tree(prefix.clone(), tokens, found, true);
                    while tokens
                        .next_if(|token| ![",", "}"].contains(token))
                        .is_some()
                    {}
                    tokens.next_if_eq(&",");
                }
                return;
            }
            "super" => drop(prefix.pop()),
            "self" => {}
            name => prefix.push(name.to_owned()),
        }
    }
    found.push(prefix);
}

pub fn paths_in(module: &[String], sources: &BTreeMap<ModulePath, String>) -> Vec<ModulePath> {
    let (mut tokens, mut found) = (tokens(&sources[module]).peekable(), Vec::new());
    while let Some(token) = tokens.next() {
        if tokens.peek() != Some(&"::") {
            continue;
        }
        let child = [module, &[token.to_owned()]].concat();
        let start = match token {
            "crate" => Vec::new(),
            "super" => module[..module.len().saturating_sub(1)].to_vec(),
            "self" => module.to_vec(),
            _ if sources.contains_key(&child) => child,
            // Another crate's path, whose later parts may look like our modules.
            _ => {
                read_tree(Vec::new(), &mut tokens, &mut Vec::new(), false);
                continue;
            }
        };
        read_tree(start, &mut tokens, &mut found, false);
    }
    found
}
