//! A file of prefixes, as block lists are published and as editors and spreadsheets save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use shunt::Prefix;
use shunt::internal::decode_text;

/// Room for as many prefixes as the lists hold, each with a comment.
const LONGEST_FILE: u64 = 256 << 20;
/// Of a word that is quoted in an error.
const LONGEST_QUOTE: usize = 60;

pub(super) fn read(path: &Path) -> Result<Vec<Prefix>, String> {
    let (mut bytes, name) = (Vec::new(), path.display());
    let input: io::Result<Box<dyn Read>> = match path == "-" {
        true => Ok(Box::new(io::stdin())),
        false => File::open(path).map(|file| Box::new(file) as _),
    };
    input
        .and_then(|input| input.take(LONGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {name} ({error}): name a file of prefixes"))?;
    if bytes.len() as u64 > LONGEST_FILE {
        return Err(format!("{name} is over 256 MiB: name a file of prefixes"));
    }
    parse(&bytes).map_err(|problem| format!("{name}, {problem}"))
}

fn parse(bytes: &[u8]) -> Result<Vec<Prefix>, String> {
    let mut prefixes = Vec::new();
    for (number, line) in (1..).zip(decode_text(bytes).lines()) {
        let mut parts = line.split('#').next().unwrap_or_default().split(';');
        let (entries, remark) = (parts.next().unwrap_or_default(), parts.next());
        // A spreadsheet may separate columns with semicolons, and those must not be lost.
        if !entries.trim().is_empty()
            && remark.is_some_and(|it| it.trim().parse::<Prefix>().is_ok())
        {
            return Err(format!(
                "line {number}: a semicolon starts a comment, so put each prefix on its own line"
            ));
        }
        let words = entries.split(|c: char| c.is_whitespace() || ",\"'".contains(c));
        for (place, word) in words.filter(|word| !word.is_empty()).enumerate() {
            if place > 0 && word.starts_with("255.") {
                return Err(format!(
                    "line {number}: the second word looks like a netmask: write a length, as in 192.0.2.0/24"
                ));
            }
            let word = &word[..word.floor_char_boundary(LONGEST_QUOTE)];
            prefixes.push(
                word.parse()
                    .map_err(|error| format!("line {number}: {error}"))?,
            );
        }
    }
    Ok(prefixes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_gives_the_same_prefixes() {
        let plain = "192.0.2.0/24\n2001:db8::1\n";
        let utf16 = Vec::from_iter(plain.encode_utf16().flat_map(u16::to_le_bytes));
        for bytes in [
            plain.as_bytes(),
            &utf16,
            b"\xef\xbb\xbf192.0.2.0/24\r\n\r\n 2001:DB8::1 ",
            b"; a feed\n192.0.2.0/24 ; SBL1\n# 10.0.0.0/8\n2001:db8::1 # 10.0.0.1",
            b"\"192.0.2.0/24\",\"2001:db8::1\",\n",
        ] {
            let prefixes = Vec::from_iter(parse(bytes).unwrap().iter().map(Prefix::to_string));
            assert_eq!(prefixes, ["192.0.2.0/24", "2001:db8::1/128"]);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, problem) in [
            (
                "::1\n192.0.2.0/33",
                "line 2: \"192.0.2.0/33\" is not a prefix",
            ),
            (
                "192.0.2.1;192.0.2.2",
                "line 1: a semicolon starts a comment",
            ),
            ("192.0.2.1 - 192.0.2.9", "line 1: \"-\" is not a prefix"),
            (
                "192.0.2.0 255.255.255.0",
                "line 1: the second word looks like a netmask",
            ),
        ] {
            let error = parse(text.as_bytes()).unwrap_err();
            assert!(error.starts_with(problem), "{error}");
        }
    }
}
