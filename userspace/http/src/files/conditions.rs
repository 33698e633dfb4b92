//! Conditional requests (RFC 9110 §13) and ranges (§14) for a file.

use std::ops::Range;
use std::time::UNIX_EPOCH;

use super::file::File;
use crate::syntax::{self, DIGIT, is_named};

pub(crate) enum Answer {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    RangeNotSatisfiable,
}

/// A field that must not be repeated.
#[derive(Clone, Copy, Default)]
struct Single<'a>(Option<&'a [u8]>);

impl<'a> Single<'a> {
    /// A repeated field becomes empty, which is not a valid value of any.
    fn note(&mut self, value: &'a [u8]) {
        self.0 = Some(if self.0.is_none() { value } else { b"" });
    }

    fn date(self) -> Option<u64> {
        let time = httpdate::parse_http_date(str::from_utf8(self.0?).ok()?).ok()?;
        Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
    }
}

#[derive(Default)]
struct Conditions<'a> {
    /// Whether a tag matches, if the field is present.
    if_match: Option<bool>,
    if_none_match: Option<bool>,
    if_modified_since: Single<'a>,
    if_unmodified_since: Single<'a>,
    if_range: Single<'a>,
    range: Single<'a>,
}

impl<'a> Conditions<'a> {
    fn parse(head: &'a [u8], tag: &[u8]) -> Self {
        let mut found = Self::default();
        for line in head.split(|&byte| byte == b'\n').skip(1) {
            let Some(colon) = line.iter().position(|&byte| byte == b':') else {
                continue;
            };
            let (name, value) = (&line[..colon], line[colon + 1..].trim_ascii());
            // Our tags have no commas, so a tag that this splits cannot match anyway.
            let lists =
                |matches: &dyn Fn(&[u8]) -> bool| value == b"*" || syntax::list(value).any(matches);
            if is_named(name, b"if-match") {
                *found.if_match.get_or_insert(false) |= lists(&|given| given == tag);
            } else if is_named(name, b"if-none-match") {
                // RFC 9110 §13.1.2: this comparison is weak.
                let matches = |given: &[u8]| given.strip_prefix(b"W/").unwrap_or(given) == tag;
                *found.if_none_match.get_or_insert(false) |= lists(&matches);
            } else if is_named(name, b"if-modified-since") {
                found.if_modified_since.note(value);
            } else if is_named(name, b"if-unmodified-since") {
                found.if_unmodified_since.note(value);
            } else if is_named(name, b"if-range") {
                found.if_range.note(value);
            } else if is_named(name, b"range") {
                found.range.note(value);
            }
        }
        found
    }
}

/// What the valid `head` of a GET or HEAD gets, in the order of RFC 9110 §13.2.2.
pub(crate) fn evaluate(head: &[u8], is_get: bool, file: &File, unix_seconds: u64) -> Answer {
    let tag = file.entity_tag.as_bytes();
    let asked = Conditions::parse(head, tag);
    let unmodified_since = |field: Single<'_>| field.date().map(|date| file.last_modified <= date);
    if (asked.if_match).or_else(|| unmodified_since(asked.if_unmodified_since)) == Some(false) {
        return Answer::PreconditionFailed;
    }
    if (asked.if_none_match).or_else(|| unmodified_since(asked.if_modified_since)) == Some(true) {
        return Answer::NotModified;
    }
    // RFC 9110 §13.1.5: a date counts only if the file cannot change again within its second.
    let strong_date = Some(file.last_modified).filter(|date| *date < unix_seconds);
    let is_same_file = asked.if_range.0.is_none_or(|value| {
        value == tag || strong_date.is_some() && asked.if_range.date() == strong_date
    });
    let range = asked.range.0.filter(|_| is_get && is_same_file);
    range
        .and_then(|value| select(value, file.version.len))
        .unwrap_or(Answer::Whole)
}

/// `None` if the field is to be ignored, as RFC 9110 §14.2 allows: it is invalid, it has another
/// unit, or it selects several parts.
fn select(value: &[u8], len: u64) -> Option<Answer> {
    let (unit, set) = value.split_at_checked("bytes=".len())?;
    if !unit.eq_ignore_ascii_case(b"bytes=") {
        return None;
    }
    let mut answer = None;
    for text in syntax::list(set) {
        let range = resolve(text, len)?;
        answer = match (answer, range.is_empty()) {
            (Some(Answer::Part(_)), false) => return None,
            (_, false) => Some(Answer::Part(range)),
            (earlier, true) => earlier.or(Some(Answer::RangeNotSatisfiable)),
        };
    }
    answer
}

/// The offsets of one range (RFC 9110 §14.1.2). They are empty if it is not satisfiable.
fn resolve(text: &[u8], len: u64) -> Option<Range<u64>> {
    let dash = text.iter().position(|&byte| byte == b'-')?;
    // A number can have any length, and one that overflows is beyond every file's end.
    let position = |digits: &[u8]| {
        (!digits.is_empty() && DIGIT.covers(digits))
            .then(|| syntax::number(digits.iter().copied(), 10).unwrap_or(u64::MAX))
    };
    match (&text[..dash], &text[dash + 1..]) {
        // No Content-Range can describe the end of an empty file.
        (b"", _) if len == 0 => None,
        (b"", suffix) => Some(len.saturating_sub(position(suffix)?)..len),
        (first, b"") => Some(position(first)?..len),
        (first, last) => {
            let (first, last) = (position(first)?, position(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(len))
        }
    }
}
