//! What the fields of a request say about its framing, its connection and its conditions.

use crate::message::{Framing, Method, Persistence, Refusal};
use crate::route::Route;
use crate::syntax::{self, is_named};

/// What `If-Match` or `If-None-Match` asks about.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Tags {
    #[default]
    Absent,
    Any,
    /// No built-in route has an entity tag, so none of these can match.
    Listed,
}

impl Tags {
    fn note(&mut self, value: &[u8]) {
        *self = match (*self, value) {
            (Self::Absent, b"*") => Self::Any,
            _ => Self::Listed,
        };
    }
}

/// What the Connection fields say.
#[derive(Clone, Copy, Default)]
pub(super) struct ConnectionOptions {
    close: bool,
    keep_alive: bool,
}

impl ConnectionOptions {
    #[inline(always)]
    pub(super) fn note(&mut self, value: &[u8]) {
        // Splitting costs more than comparing, and there is seldom a list.
        if !self.note_one(value.strip_prefix(b" ").unwrap_or(value)) {
            *self = self.with_list(value);
        }
    }

    /// Says whether the option is a known one.
    #[inline(always)]
    fn note_one(&mut self, option: &[u8]) -> bool {
        let (close, keep_alive) = (is_named(option, b"close"), is_named(option, b"keep-alive"));
        self.close |= close;
        self.keep_alive |= keep_alive;
        close || keep_alive
    }

    #[cold]
    fn with_list(mut self, value: &[u8]) -> Self {
        syntax::list(value).for_each(|option| _ = self.note_one(option));
        self
    }

    #[inline(always)]
    pub(super) fn persistence(self, is_http_1_1: bool) -> Persistence {
        match (self.close, is_http_1_1, self.keep_alive) {
            (false, true, _) => Persistence::Implied,
            (false, false, true) => Persistence::Announced,
            _ => Persistence::Close,
        }
    }
}

#[derive(Default)]
pub(super) struct Fields {
    content_length: Option<u64>,
    has_transfer_encoding: bool,
    ends_chunked: bool,
    has_other_coding: bool,
    expects_continue: bool,
    expects_other: bool,
    if_match: Tags,
    if_none_match: Tags,
    has_date_or_range: bool,
}

type Note = fn(&mut Fields, &[u8]) -> Result<(), Refusal>;

/// Whether Host, Connection or a name in [`reader_of`] can begin with this byte.
#[inline(always)]
pub(super) fn may_matter(first: u8) -> bool {
    let bit = |letter: u8| 1u32 << (letter % 32);
    b"cehirt".iter().fold(0, |all, letter| all | bit(*letter)) & bit(first) != 0
}

/// What takes a field of this name into account, given its value without white space around it.
#[inline(always)]
pub(super) fn reader_of(name: &[u8]) -> Option<Note> {
    Some(match name.len() {
        5 if is_named(name, b"range") => Fields::note_date_or_range,
        6 if is_named(name, b"expect") => Fields::note_expectations,
        8 if is_named(name, b"if-match") => |fields, value| {
            fields.if_match.note(value);
            Ok(())
        },
        13 if is_named(name, b"if-none-match") => |fields, value| {
            fields.if_none_match.note(value);
            Ok(())
        },
        14 if is_named(name, b"content-length") => Fields::note_content_length,
        17 if is_named(name, b"transfer-encoding") => Fields::note_codings,
        17 if is_named(name, b"if-modified-since") => Fields::note_date_or_range,
        19 if is_named(name, b"if-unmodified-since") => Fields::note_date_or_range,
        _ => return None,
    })
}

impl Fields {
    fn note_date_or_range(&mut self, _: &[u8]) -> Result<(), Refusal> {
        self.has_date_or_range = true;
        Ok(())
    }

    /// If-Range does not count, since it means nothing without Range.
    #[inline(always)]
    pub(super) fn has_conditions(&self) -> bool {
        self.has_date_or_range || (self.if_match, self.if_none_match) != Default::default()
    }

    fn note_expectations(&mut self, value: &[u8]) -> Result<(), Refusal> {
        for expectation in syntax::list(value) {
            let known = is_named(expectation, b"100-continue");
            self.expects_continue |= known;
            self.expects_other |= !known;
        }
        Ok(())
    }

    /// RFC 9112 §6.3, rule 5: a length may be repeated but not contradicted.
    fn note_content_length(&mut self, value: &[u8]) -> Result<(), Refusal> {
        for member in value.split(|&byte| byte == b',') {
            let digits = member.trim_ascii().iter().copied();
            let length = syntax::number(digits, 10).ok_or(Refusal::BadRequest)?;
            require(*self.content_length.get_or_insert(length) == length)?;
        }
        Ok(())
    }

    /// RFC 9112 §6.1: chunked is applied once, and last.
    fn note_codings(&mut self, value: &[u8]) -> Result<(), Refusal> {
        self.has_transfer_encoding = true;
        for coding in syntax::list(value) {
            require(!self.ends_chunked)?;
            self.ends_chunked = is_named(coding, b"chunked");
            self.has_other_coding |= !self.ends_chunked;
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn framing(&self, is_http_1_1: bool) -> Result<Framing, Refusal> {
        if !self.has_transfer_encoding {
            return Ok(Framing::Length(self.content_length.unwrap_or(0)));
        }
        // RFC 9112 §6.1 and §6.3, rules 3 and 4: each of these could smuggle a request.
        require(is_http_1_1 && self.ends_chunked && self.content_length.is_none())?;
        if self.has_other_coding {
            return Err(Refusal::NotImplemented);
        }
        Ok(Framing::Chunked)
    }

    /// RFC 9110 §10.1.1: an HTTP/1.0 client's expectation is ignored.
    #[inline(always)]
    pub(super) fn expects_continue(&self, is_http_1_1: bool) -> Result<bool, Refusal> {
        if self.expects_other && is_http_1_1 {
            return Err(Refusal::ExpectationFailed);
        }
        Ok(self.expects_continue && is_http_1_1)
    }

    /// RFC 9110 §13.2. Conditions on dates are ignored, since no built-in route has one.
    #[inline(always)]
    pub(super) fn under_conditions(&self, route: Route, method: Method) -> Route {
        match (self.if_match, self.if_none_match, method) {
            (Tags::Absent | Tags::Any, Tags::Absent | Tags::Listed, _) => route,
            (_, _, Method::Options | Method::Trace) => route,
            _ if route.is_unrouted() => route,
            (Tags::Absent | Tags::Any, _, Method::Get | Method::Head) => Route::NotModified,
            _ => Route::PreconditionFailed,
        }
    }
}

#[inline(always)]
pub(super) fn require(condition: bool) -> Result<(), Refusal> {
    condition.then_some(()).ok_or(Refusal::BadRequest)
}
