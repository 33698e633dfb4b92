//! Reads the file that `tcp-md5-key-file` names: a prefix and its key on each line.
//!
//! Any word of the file may be a key, so an error quotes nothing from it.

use std::collections::HashMap;

use shunt_runtime::settings::defences::LONGEST_MD5_KEY;

use super::file::decode_unicode;
use super::key_file::read_private;
use super::values::Problem;
use crate::Prefix;

const LONGEST_FILE: u64 = 8 << 20;
const FORMAT: &str = "write a prefix and its key on each line, as in `192.0.2.7 SECRET`";

pub(crate) fn read(path: &str) -> Result<Vec<(Prefix, String)>, Problem> {
    parse(&read_private(path, LONGEST_FILE, FORMAT)?)
}

fn parse(bytes: &[u8]) -> Result<Vec<(Prefix, String)>, Problem> {
    let (mut keys, mut lines) = (Vec::new(), HashMap::new());
    for (number, line) in (1..).zip(decode_unicode(bytes).lines().map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let (peers, key) = parse_line(line).map_err(|why| format!("line {number} {why}"))?;
        if let Some(earlier) = lines.insert(peers, number) {
            return Err(
                format!("lines {earlier} and {number} have the same prefix: keep one").into(),
            );
        }
        keys.push((peers, key.to_owned()));
    }
    if keys.is_empty() {
        return Err(format!("it has no key: {FORMAT}, or remove the setting").into());
    }
    Ok(keys)
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).unwrap_or((text, ""))
}

fn parse_line(line: &str) -> Result<(Prefix, &str), String> {
    let (peers, rest) = first_word(line);
    let peers = (peers.parse()).map_err(|_| format!("does not start with a prefix: {FORMAT}"))?;
    let rest = rest.trim_start();
    let (key, rest) = match rest.chars().next() {
        Some(quote @ ('"' | '\'')) => (rest[1..].split_once(quote))
            .ok_or("has a quote that is not closed: put the whole key in quotes")?,
        Some('#') => return Err("has a comment for a key: put a key with # in quotes".into()),
        _ => first_word(rest),
    };
    if !rest.is_empty() && !rest.trim_start().starts_with('#') {
        return Err("has more than a prefix and a key: put a key with spaces in quotes".into());
    }
    if key.is_empty() {
        return Err(format!("has no key: {FORMAT}"));
    }
    // RFC 2385 §4.5. The peer could encode any other character in another way.
    if key.len() > LONGEST_MD5_KEY || !key.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err(format!(
            "has an unusable key: use at most {LONGEST_MD5_KEY} printable ASCII characters"
        ));
    }
    Ok((peers, key))
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn every_usual_form_gives_the_same_keys() {
        let plain = "192.0.2.7 a#```\n2001:db8::/32 \"b c\"\n";
        let utf16 = Vec::from_iter(plain.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [
            plain.as_bytes(),
            &utf16,
            b"\xef\xbb\xbf192.0.2.7/32\ta#``` \r\n\r\n  2001:DB8::/32\xc2\xa0'b c'",
            b"# peers\n192.0.2.7 \"a#```\" # \"one\"\n2001:db8::/32  \"b c\"# caf\xe9",
        ] {
            let keys = parse(bytes).unwrap().into_iter();
            assert_eq!(
                Vec::from_iter(keys.map(|(peers, key)| format!("{peers} {key}"))),
                ["192.0.2.7/32 a#```", "2001:db8::/32 b c"]
            );
        }
    }

    #[test]
    fn a_mistake_is_named_by_its_line_and_never_quoted() {
        let long = format!("::1 {}", "hush".repeat(21));
        for (text, problem) in [
            ("\nhush 192.0.2.7", "line 2 does not start with a prefix"),
            ("192.0.2.7,hush", "line 1 does not start with a prefix"),
            ("::1", "line 1 has no key"),
            ("::1 \"\"", "line 1 has no key"),
            ("::1 #hush", "line 1 has a comment for a key"),
            ("::1 = hush", "line 1 has more than a prefix and a key"),
            ("::1 \"hush", "line 1 has a quote that is not closed"),
            ("::1 “hush”", "line 1 has an unusable key"),
            (&long, "line 1 has an unusable key"),
            (
                "::1 hush\n::1/128 hush",
                "lines 1 and 2 have the same prefix",
            ),
            ("# hush", "it has no key"),
        ] {
            let error = parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with(problem), "{error}");
            assert!(!error.contains("hush"), "{error}");
        }
    }
}
