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
//! /missing
//!     < status 404
//!     < body Not found
//! ```

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::needle::Needle;
use super::request::{
    self, Encoding, Request, RequestSpec, SharedBody, is_token, parse_header, parse_method,
};
use super::url::{Scheme, Url};
use super::{memory, text};

const FORM: &str = "write '[WEIGHT] [METHOD] /path', as in '/a', 'POST /b' or '3 GET /c'";
/// About the most memory that a line takes beside its text, up to when the mix has been built.
const LINE_OVERHEAD_BYTES: u64 = 320;

/// What is wrong, and on which line.
type Problem = (usize, String);

struct Entry {
    line: usize,
    weight: f64,
    url: Url,
    spec: RequestSpec,
    body: BodySource,
}

enum BodySource {
    None,
    Text(String),
    File { line: usize, path: PathBuf },
}

/// How much memory the requests may take.
struct Budget {
    limit: u64,
    used: u64,
}

impl Budget {
    fn check(&self, bytes: u64) -> Result<(), String> {
        if self.used + bytes <= self.limit {
            return Ok(());
        }
        Err(format!(
            "the requests need over {} MiB, half of the available memory, which is enough for at \
             most {} lines: use fewer, with weights for those that repeat",
            self.limit >> 20,
            self.limit / LINE_OVERHEAD_BYTES
        ))
    }

    fn spend(&mut self, line: usize, bytes: usize) -> Result<(), Problem> {
        self.used += bytes as u64;
        self.check(0).map_err(|problem| (line, problem))
    }
}

/// The server, which is that of `url` or else of the file's first request, and the requests with
/// their weights.
pub fn read(
    path: &Path,
    url: Option<&Url>,
    defaults: &RequestSpec,
    encoding: Encoding,
) -> Result<(Url, Vec<(Request, f64)>), String> {
    let located = |(line, problem): Problem| format!("{}, line {line}: {problem}", path.display());
    let text = text::decode(&request::read_file(path)?).map_err(located)?;
    let (limit, used) = (memory::available() / 2, 0);
    let mut budget = Budget { limit, used };
    let lines = text::lines(&text).filter(|line| !is_blank(line)).count() as u64;
    let checked = budget.check(lines * LINE_OVERHEAD_BYTES);
    checked.map_err(|problem| format!("{}: {problem}", path.display()))?;
    budget.used = lines * LINE_OVERHEAD_BYTES;

    let directory = path.parent().unwrap_or(Path::new(""));
    let (mut files, mut requests) = (HashMap::new(), Vec::new());
    let server = parse(&text, url, |mut entry| {
        entry.spec.body = match entry.body {
            BodySource::None => None,
            BodySource::Text(text) => Some(SharedBody::new(text)),
            BodySource::File { line, path } => {
                if !files.contains_key(&path) {
                    let body = request::read_body(&directory.join(&path));
                    let body = body.map_err(|problem| (line, problem))?;
                    budget.spend(line, body.len())?;
                    files.insert(path.clone(), SharedBody::new(body));
                }
                Some(files[&path].clone())
            }
        };
        let request = entry.spec.or(defaults).encode(&entry.url, encoding);
        let request = request.map_err(|problem| (entry.line, problem))?;
        budget.spend(entry.line, request.start.len() + request.label.len())?;
        requests.push((request, entry.weight));
        Ok(())
    });
    match server.map_err(located)? {
        Some(server) => Ok((server, requests)),
        None => Err(format!("{} holds no request: {FORM}", path.display())),
    }
}

/// Hands over each entry as soon as it is complete, and returns the first one's URL.
fn parse(
    text: &str,
    url: Option<&Url>,
    mut complete: impl FnMut(Entry) -> Result<(), Problem>,
) -> Result<Option<Url>, Problem> {
    let (mut first, mut current) = (None, None::<Entry>);
    for (number, line) in (1..).zip(text::lines(text)) {
        if is_blank(line) {
            continue;
        }
        let started = add_line(current.as_mut(), url.or(first.as_ref()), number, line);
        if let Some(entry) = started.map_err(|problem| (number, problem))? {
            first.get_or_insert_with(|| entry.url.clone());
            current.replace(entry).map_or(Ok(()), &mut complete)?;
        }
    }
    current.map_or(Ok(()), complete).map(|()| first)
}

fn is_blank(line: &str) -> bool {
    matches!(line.trim_start().chars().next(), None | Some('#'))
}

/// Adds the line to the current entry, or returns the entry that it starts.
fn add_line(
    current: Option<&mut Entry>,
    server: Option<&Url>,
    number: usize,
    line: &str,
) -> Result<Option<Entry>, String> {
    let is_indented = line.starts_with(char::is_whitespace);
    let line = line.trim();
    if !line.starts_with(['>', '@', '<']) && !is_header(line, is_indented) {
        let follows_header = current.is_some_and(|it| !it.spec.headers.is_empty());
        return match parse_request_line(number, line, server) {
            Err(problem) if is_indented && follows_header => Err(format!(
                "{problem}. If it continues a header, join them: a value has no line break"
            )),
            parsed => parsed.map(Some),
        };
    }
    let Some(entry) = current else {
        return Err(format!(
            "a header, a body or an expectation follows its request: first {FORM}"
        ));
    };
    if let Some(expectation) = line.strip_prefix('<') {
        return add_expectation(&mut entry.spec, expectation.trim_start()).map(|()| None);
    }
    let text = line.strip_prefix('>');
    let text = text.map(|text| text.strip_prefix(' ').unwrap_or(text));
    match (text, line.strip_prefix('@').map(str::trim), &mut entry.body) {
        (None, None, _) => entry.spec.headers.push(parse_header(line)?),
        (Some(text), _, BodySource::Text(earlier)) => earlier.extend(["\n", text]),
        (Some(text), _, BodySource::None) => entry.body = BodySource::Text(text.into()),
        (_, Some(""), _) => return Err("expected a file's name after '@'".into()),
        (_, Some(path), BodySource::None) => {
            let (line, path) = (number, path.into());
            entry.body = BodySource::File { line, path };
        }
        _ => return Err("this request has a body already: keep one of them".into()),
    }
    Ok(None)
}

fn add_expectation(spec: &mut RequestSpec, text: &str) -> Result<(), String> {
    let (word, value) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    let (word, value) = (word.to_ascii_lowercase(), value.trim_start());
    let expectation = Arc::make_mut(spec.expectation.get_or_insert_default());
    let is_repeated = match word.trim_end_matches(':') {
        "status" => expectation.statuses.replace(value.parse()?).is_some(),
        "body" => (expectation.body.replace(Needle::new(value.as_bytes())?)).is_some(),
        _ => return Err("expected '< status 404' or '< body TEXT'".into()),
    };
    if is_repeated {
        return Err(format!(
            "this request has '< {word}' already: keep one of them"
        ));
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
        body: BodySource::None,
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
    if url.scheme == Scheme::Tcp {
        return Err("a requests file is for HTTP: use http:// or https://".into());
    }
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
