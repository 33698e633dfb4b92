//! Reading the TOML file, however an editor has saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::given::{Given, Origin, Value, invalid};

/// Keeps a wrong path, such as a disk image's, from being read whole. It has room for the 2^20 prefixes
/// that the XDP program holds, each a full IPv6 address on a line of its own, even in UTF-16.
const LONGEST_FILE: u64 = 128 << 20;

/// A line's number and what is wrong there.
type Mistake = (usize, String);

pub(super) fn read(path: &Path) -> io::Result<Vec<Given>> {
    let refuse = |kind, problem| {
        let remedy = "name a TOML file of settings, as with --config";
        io::Error::new(
            kind,
            format!("cannot read {} ({problem}): {remedy}", path.display()),
        )
    };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(LONGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(error.kind(), error.to_string()))?;
    if bytes.len() as u64 > LONGEST_FILE {
        return Err(refuse(
            io::ErrorKind::InvalidInput,
            format!("it is over {} MiB", LONGEST_FILE >> 20),
        ));
    }
    parse(path, &bytes)
}

pub(super) fn parse(path: &Path, bytes: &[u8]) -> io::Result<Vec<Given>> {
    decode(bytes)
        .and_then(|text| entries(path, &text))
        .map_err(|(line, problem)| invalid(&Origin::Line(path.to_owned(), line), &problem))
}

/// The text of a file, however an editor has saved it.
pub fn decode_text(bytes: &[u8]) -> String {
    // Text that was copied from a web page brings no-break spaces and Markdown's fences with it.
    decode_unicode(bytes)
        .replace('\u{a0}', " ")
        .replace("```", "#")
}

/// Changes nothing but the encoding and the line endings. UTF-16 is known by its byte-order mark,
/// or by the zero half of its first ASCII character.
pub(super) fn decode_unicode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units) + if rest.is_empty() { "" } else { "\u{fffd}" }
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        // A legacy code page does no harm in a comment, and `scalar` refuses it in a value.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}');
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn decode(bytes: &[u8]) -> Result<String, Mistake> {
    let text = decode_text(bytes);
    match text.find('\0') {
        Some(at) => Err((
            line_of(&text, at),
            "this is not text: save the file as UTF-8".into(),
        )),
        None => Ok(text),
    }
}

fn line_of(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|byte| *byte == b'\n')
        .count()
}

fn entries(path: &Path, text: &str) -> Result<Vec<Given>, Mistake> {
    let table = DeTable::parse(text).map_err(|error| {
        let line = line_of(text, error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        (line, explain_syntax(source, error.message()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut given: Vec<Given> = Vec::new();
    for (key, value) in entries {
        let line = line_of(text, key.span().start);
        let (key, origin) = (key.get_ref(), Origin::Line(path.to_owned(), line));
        let one = Given::new(key, read_value(key, value.get_ref()), origin);
        if given.iter().any(|earlier| earlier.key == one.key) {
            return Err((
                line,
                format!("{} is set twice: keep one", one.key.escape_debug()),
            ));
        }
        given.push(one);
    }
    Ok(given)
}

fn explain_syntax(source: &str, message: &str) -> String {
    let code = source.split('#').next().unwrap_or_default().trim();
    if message.contains("duplicate key") {
        return format!("{code:?} sets a key again: keep one, with a [list] for several values");
    }
    if code.contains(['“', '”', '‘', '’']) {
        return format!("{code:?} has a curly quote: retype it with plain ones");
    }
    let plain = |text: &str| !text.is_empty() && !text.contains(['"', '\'', '[', '{', '\\']);
    match code.split_once(['=', ':', ' ']) {
        Some((key, value)) if plain(code) && !code.contains(char::is_control) => {
            let value = value.trim_start_matches(['=', ':', ' ']);
            format!("this is not TOML: write `{key} = \"{value}\"`")
        }
        _ => format!(
            "{code:?} is not TOML ({}): write `key = \"value\"`",
            message.replace('\n', ", ")
        ),
    }
}

fn read_value(key: &str, value: &DeValue<'_>) -> Value {
    let name = &key.escape_debug().to_string();
    let read = match value {
        DeValue::Table(_) => Ok(Value::Section),
        DeValue::Array(items) => {
            let items = items.iter().map(|item| scalar(name, item.get_ref()));
            items.collect::<Result<_, _>>().map(Value::List)
        }
        _ => scalar(name, value).map(Value::One),
    };
    read.unwrap_or_else(Value::Unusable)
}

/// A value as it would be written after a flag.
fn scalar(name: &str, value: &DeValue<'_>) -> Result<String, String> {
    match value {
        DeValue::String(text) if text.contains('\u{fffd}') => Err(format!(
            "{name} has a character of an unknown encoding: save the file as UTF-8"
        )),
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|_| format!("{name} is far too large: use a smaller number")),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        DeValue::Boolean(truth) => Ok(truth.to_string()),
        other => Err(format!(
            "{name} cannot be a TOML {}: put it in quotes",
            other.type_str()
        )),
    }
}
