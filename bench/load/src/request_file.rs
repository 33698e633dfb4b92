//! The file of `--requests`.
//!
//! ```text
//! # A comment
//! /plaintext
//! 3 POST /echo
//!     Content-Type: application/json
//!     > {"a": 1}
//! PUT http://192.0.2.1/echo
//!     @ upload.bin
//! ```

mod text;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::request::{self, RequestSpec, SharedBody, Request, is_token, parse_header, parse_method};
use super::url::Url;

const FORM: &str = "write '[WEIGHT] [METHOD] /path', as in '/a', 'POST /b' or '3 GET /c'";

/// What is wrong, and on which line.
type Problem = (usize, String);

struct Entry {
    line: usize,
    weight: f64,
    url: Url,
    spec: RequestSpec,
    body: Body,
}

enum Body {
    None,
    Text(String),
    File { line: usize, path: PathBuf },
}

/// The server, which is that of `url` or else of the file's first request, and the requests with
/// their weights.
pub fn read(
    path: &Path,
    url: Option<&Url>,
    defaults: &RequestSpec,
    close: bool,
) -> Result<(Url, Vec<(Request, f64)>), String> {
    let located = |(line, problem): Problem| format!("{}, line {line}: {problem}", path.display());
    let entries = parse(&request::read_file(path)?, url).map_err(located)?;
    let Some(server) = entries.first().map(|entry| entry.url.clone()) else {
        return Err(format!("{} holds no request: {FORM}", path.display()));
    };
    let directory = path.parent().unwrap_or(Path::new(""));
    let mut files: HashMap<PathBuf, SharedBody> = HashMap::new();
    let encode = |mut entry: Entry| {
        entry.spec.body = match entry.body {
            Body::None => None,
            Body::Text(text) => Some(SharedBody::new(text)),
            Body::File { line, path } => {
                if !files.contains_key(&path) {
                    let body = request::read_body(&directory.join(&path)).map(SharedBody::new);
                    files.insert(path.clone(), body.map_err(|problem| (line, problem))?);
                }
                Some(files[&path].clone())
            }
        };
        let request = entry.spec.or(defaults).encode(&entry.url, close);
        Ok((
            request.map_err(|problem| (entry.line, problem))?,
            entry.weight,
        ))
    };
    let requests: Result<_, _> = entries.into_iter().map(encode).collect();
    Ok((server, requests.map_err(located)?))
}

fn parse(bytes: &[u8], url: Option<&Url>) -> Result<Vec<Entry>, Problem> {
    let mut entries = Vec::new();
    for (number, line) in (1..).zip(text::lines(&text::decode(bytes)?)) {
        add_line(&mut entries, url, number, line).map_err(|problem| (number, problem))?;
    }
    Ok(entries)
}

fn add_line(
    entries: &mut Vec<Entry>,
    url: Option<&Url>,
    number: usize,
    line: &str,
) -> Result<(), String> {
    let is_indented = line.starts_with(char::is_whitespace);
    let line = line.trim();
    if line.is_empty() || line.starts_with('#') {
        return Ok(());
    }
    if !line.starts_with(['>', '@']) && !is_header(line, is_indented) {
        let server = url.or(entries.first().map(|entry| &entry.url));
        let entry = parse_request_line(number, line, server).map_err(|problem| {
            let follows_header = entries
                .last()
                .is_some_and(|it| !it.spec.headers.is_empty());
            if is_indented && follows_header {
                format!("{problem}. If it continues a header, join them: a value has no line break")
            } else {
                problem
            }
        })?;
        entries.push(entry);
        return Ok(());
    }
    let Some(entry) = entries.last_mut() else {
        return Err(format!(
            "a header or a body follows its request: first {FORM}"
        ));
    };
    let text = line.strip_prefix('>');
    let text = text.map(|text| text.strip_prefix(' ').unwrap_or(text));
    match (text, line.strip_prefix('@').map(str::trim), &mut entry.body) {
        (None, None, _) => entry.spec.headers.push(parse_header(line)?),
        (Some(text), _, Body::Text(earlier)) => earlier.extend(["\n", text]),
        (Some(text), _, Body::None) => entry.body = Body::Text(text.into()),
        (_, Some(""), _) => return Err("expected a file's name after '@'".into()),
        (_, Some(path), Body::None) => {
            let (line, path) = (number, path.into());
            entry.body = Body::File { line, path };
        }
        _ => return Err("this request has a body already: keep one of them".into()),
    }
    Ok(())
}

/// A URL is not one, and neither is `example.com:80/a`, which lacks its scheme.
fn is_header(line: &str, is_indented: bool) -> bool {
    line.split_once(':').is_some_and(|(name, value)| {
        let is_spaced = value.is_empty() || value.starts_with([' ', '\t']);
        let could_be_url = value.starts_with("//") || name.contains('.') || !is_indented;
        is_token(name) && (is_spaced || !could_be_url)
    })
}

fn parse_request_line(line: usize, text: &str, server: Option<&Url>) -> Result<Entry, String> {
    let words = text.split_whitespace();
    let words: Vec<_> = words.take_while(|word| !word.starts_with('#')).collect();
    let mut words = words.strip_suffix(&["HTTP/1.1"]).unwrap_or(&words);
    let mut weight = 1.0;
    if let [first, rest @ ..] = words
        && !rest.is_empty()
        && first.starts_with(|it: char| it.is_ascii_digit() || "+-.".contains(it))
    {
        (weight, words) = (parse_weight(first)?, rest);
    }
    let is_target = |word: &str| word.starts_with('/') || word.contains("://");
    let (method, target) = match *words {
        [target] if is_target(target) => (None, target),
        [method, target] if is_token(method) && is_target(target) => {
            (Some(parse_method(method)?), target)
        }
        [target, extra, ..] | [_, target, extra, ..] if is_target(target) => {
            return Err(format!(
                "{extra:?} follows the path: put a weight first, and write a space as %20"
            ));
        }
        _ => return Err(format!("{:?} is not a request: {FORM}", start_of(text))),
    };
    Ok(Entry {
        line,
        weight,
        url: locate(target, server)?,
        spec: RequestSpec {
            method,
            ..RequestSpec::default()
        },
        body: Body::None,
    })
}

fn parse_weight(text: &str) -> Result<f64, String> {
    match text.strip_suffix('%').unwrap_or(text).parse() {
        Ok(weight @ 0.001..=1e9) => Ok(weight),
        _ => Err(format!(
            "{text:?} is not a weight: use a number from 0.001 to a billion, as in 3, 0.5 or 70%"
        )),
    }
}

fn locate(target: &str, server: Option<&Url>) -> Result<Url, String> {
    if target.starts_with('/') {
        let unknown = "a path needs a server: give its URL on the command line, or write it here";
        return server.ok_or(unknown)?.with_target(target);
    }
    let url: Url = target.parse()?;
    match server.filter(|server| !server.has_server_of(&url)) {
        Some(server) => Err(format!(
            "a run loads one server, and {} is not {}: use paths, or a run for each",
            url.origin(),
            server.origin()
        )),
        None => Ok(url),
    }
}

/// Enough of a line to recognise it by.
fn start_of(text: &str) -> String {
    text.chars().take(60).collect()
}

#[cfg(test)]
mod tests;
