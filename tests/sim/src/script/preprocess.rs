//! `#ifdef` and its relatives, and symbols that stand for text.

use std::collections::HashMap;

use super::scanner::is_word;
use super::{Located, Problem};

/// Returns the active text with every line where it was. `linux` is defined, because the scripts
/// describe socket calls as Linux has them.
pub(super) fn preprocess(text: &str, defined: &[(String, String)]) -> Result<String, Located> {
    let mut symbols: HashMap<&str, &str> = HashMap::from([("linux", "")]);
    symbols.extend(defined.iter().map(|(name, value)| (&**name, &**value)));
    // For each enclosing conditional, whether it is reached and whether its branch is taken.
    let mut branches: Vec<(bool, bool)> = Vec::new();
    let mut output = String::new();
    let mut in_code = false;
    let mut number = 0;
    for line in text.trim_start_matches('\u{feff}').lines() {
        number += 1;
        let problem = |what: &str| Problem::Unsupported(what.into()).at(number);
        let active = branches
            .last()
            .is_none_or(|&(reached, taken)| reached && taken);
        let mut words = line.split_whitespace();
        match (words.next().unwrap_or_default(), words.next()) {
            ("#ifdef", Some(name)) => branches.push((active, symbols.contains_key(name))),
            ("#ifndef", Some(name)) => branches.push((active, !symbols.contains_key(name))),
            ("#else", _) => branches.last_mut().ok_or_else(|| problem("stray #else"))?.1 ^= true,
            ("#endif", _) => drop(branches.pop().ok_or_else(|| problem("stray #endif"))?),
            _ if !active => {}
            ("#define", Some(name)) if !in_code => {
                let value = line["#define".len()..]
                    .split_once(name)
                    .map(|(_, value)| value.trim());
                symbols.insert(name, value.unwrap_or_default());
            }
            _ => {
                in_code = match (line.rfind("%{"), line.rfind("}%")) {
                    (None, None) => in_code,
                    (opened, closed) => opened > closed,
                };
                substitute(line, &symbols, &mut output);
            }
        }
        output.push('\n');
    }
    if branches.is_empty() {
        Ok(output)
    } else {
        Err(Problem::Unsupported("no #endif".into()).at(number))
    }
}

fn substitute(line: &str, symbols: &HashMap<&str, &str>, output: &mut String) {
    for piece in line.split_inclusive(|c| !is_word(c)) {
        let word = piece.trim_end_matches(|c| !is_word(c));
        let value = symbols.get(word).filter(|value| !value.is_empty());
        output.push_str(value.unwrap_or(&word));
        output.push_str(&piece[word.len()..]);
    }
}
