//! What the fields of a request say about its framing and its connection.

use super::{Framing, Head, Persistence, Version};
use crate::reply::Refusal;
use crate::route::Route;
use crate::syntax::{self, AUTHORITY};

#[derive(Default)]
pub(super) struct Fields {
    has_host: bool,
    content_length: Option<u64>,
    has_transfer_encoding: bool,
    ends_chunked: bool,
    has_other_coding: bool,
    close: bool,
    keep_alive: bool,
    expects_continue: bool,
    expects_other: bool,
}

impl Fields {
    /// Takes one field line into account. `value` has no white space around it.
    #[inline]
    pub(super) fn note(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        if name.eq_ignore_ascii_case(b"host") {
            require(AUTHORITY.covers(value))?;
            self.note_valid_host()?;
        } else if name.eq_ignore_ascii_case(b"connection") {
            for option in syntax::list(value) {
                self.close |= option.eq_ignore_ascii_case(b"close");
                self.keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
            }
        } else if name.eq_ignore_ascii_case(b"content-length") {
            self.note_content_length(value)?;
        } else if name.eq_ignore_ascii_case(b"transfer-encoding") {
            self.note_codings(value)?;
        } else if name.eq_ignore_ascii_case(b"expect") {
            for expectation in syntax::list(value) {
                let known = expectation.eq_ignore_ascii_case(b"100-continue");
                self.expects_continue |= known;
                self.expects_other |= !known;
            }
        }
        Ok(())
    }

    /// RFC 9112 §3.2: there is at most one.
    #[inline]
    pub(super) fn note_valid_host(&mut self) -> Result<(), Refusal> {
        require(!std::mem::replace(&mut self.has_host, true))
    }

    /// RFC 9112 §6.3, rule 5: a length may be repeated but not contradicted.
    fn note_content_length(&mut self, value: &[u8]) -> Result<(), Refusal> {
        for member in value.split(|&byte| byte == b',') {
            let length = syntax::number(member.trim_ascii(), 10).ok_or(Refusal::BadRequest)?;
            require(*self.content_length.get_or_insert(length) == length)?;
        }
        Ok(())
    }

    /// RFC 9112 §6.1: chunked is applied once, and last.
    fn note_codings(&mut self, value: &[u8]) -> Result<(), Refusal> {
        self.has_transfer_encoding = true;
        for coding in syntax::list(value) {
            require(!self.ends_chunked)?;
            self.ends_chunked = coding.eq_ignore_ascii_case(b"chunked");
            self.has_other_coding |= !self.ends_chunked;
        }
        Ok(())
    }

    /// The head of a `GET /` with these fields.
    #[inline]
    pub(super) fn into_head(self, version: Version, len: usize) -> Result<Head, Refusal> {
        let modern = version == Version::Http11;
        require(self.has_host || !modern)?;
        let framing = if self.has_transfer_encoding {
            // RFC 9112 §6.1 and §6.3, rules 3 and 4: each of these could smuggle a request.
            require(modern && self.ends_chunked && self.content_length.is_none())?;
            if self.has_other_coding {
                return Err(Refusal::NotImplemented);
            }
            Framing::Chunked
        } else {
            Framing::Length(self.content_length.unwrap_or(0))
        };
        if self.expects_other && modern {
            return Err(Refusal::ExpectationFailed);
        }
        let persistence = match version {
            _ if self.close => Persistence::Close,
            Version::Http11 => Persistence::Implied,
            Version::Http10 if self.keep_alive => Persistence::Announced,
            Version::Http10 => Persistence::Close,
        };
        Ok(Head {
            len,
            route: Route::Index,
            byte_count: 0,
            framing,
            persistence,
            // RFC 9110 §10.1.1: an HTTP/1.0 client's expectation is ignored.
            expects_continue: self.expects_continue && modern,
        })
    }
}

#[inline]
fn require(condition: bool) -> Result<(), Refusal> {
    condition.then_some(()).ok_or(Refusal::BadRequest)
}
