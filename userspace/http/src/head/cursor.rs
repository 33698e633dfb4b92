//! A place in a head that may be incomplete.

use crate::message::Refusal;
use crate::scan::Class;
use crate::syntax::{DIGIT, TEXT, TOKEN};
use crate::uri::NAME;

/// Why there is no head to show. More input never changes a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParseError {
    Incomplete,
    Refuse(Refusal),
}

impl From<Refusal> for ParseError {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    input: &'a [u8],
    pub at: usize,
}

impl<'a> Cursor<'a> {
    #[inline(always)]
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self { input, at: 0 }
    }

    #[inline(always)]
    fn peek<const N: usize>(&self) -> Option<&'a [u8; N]> {
        self.input.get(self.at..self.at + N)?.first_chunk()
    }

    /// Passes `text` if it comes next.
    #[inline(always)]
    pub(super) fn eat<const N: usize>(&mut self, text: &[u8; N]) -> bool {
        let found = self.peek() == Some(text);
        if found {
            self.at += N;
        }
        found
    }

    /// RFC 9112 §2.2 lets a bare LF end a line of the head.
    #[inline(always)]
    pub(super) fn eat_line_end(&mut self) -> bool {
        self.eat(b"\r\n") || self.eat(b"\n")
    }

    /// Passes a run of `class`, and returns it.
    #[inline(always)]
    pub(super) fn take(&mut self, class: &Class) -> &'a [u8] {
        let start = self.at;
        self.at = class.end_of_run(self.input, start);
        &self.input[start..self.at]
    }

    /// Passes a run of `class` and then `delimiter`, and returns the run. Without the delimiter, it
    /// stops after the run and returns that as the error.
    #[inline(always)]
    pub(super) fn take_until<const N: usize>(
        &mut self,
        class: &Class,
        delimiter: &[u8; N],
    ) -> Result<&'a [u8], &'a [u8]> {
        let start = self.at;
        self.skip_usual(class);
        if self.eat(delimiter) {
            return Ok(&self.input[start..self.at - N]);
        }
        std::hint::cold_path();
        self.take(class);
        let run = &self.input[start..self.at];
        if self.eat(delimiter) {
            Ok(run)
        } else {
            Err(run)
        }
    }

    /// Passes a whole field line of the usual bytes, unless its first byte is `wanted`.
    #[inline(always)]
    pub(super) fn skip_usual_field_unless(&mut self, wanted: impl Fn(u8) -> bool) -> bool {
        if self.input.get(self.at).is_none_or(|first| wanted(*first)) {
            return false;
        }
        let colon = TOKEN.end_of_usual_run(self.input, self.at);
        if colon == self.at || self.input.get(colon) != Some(&b':') {
            return false;
        }
        let mut ahead = Self { at: colon, ..*self };
        ahead.skip_usual(TEXT);
        let is_whole = ahead.eat(b"\r\n");
        if is_whole {
            *self = ahead;
        }
        is_whole
    }

    /// Passes a host of the usual bytes and its port, if any. False if there is no such host.
    #[inline(always)]
    pub(super) fn skip_usual_authority(&mut self) -> bool {
        let start = self.at;
        self.skip_usual(NAME);
        let has_host = self.at > start;
        if self.eat(b":") {
            self.skip_usual(DIGIT);
        }
        has_host
    }

    #[inline(always)]
    fn skip_usual(&mut self, class: &Class) {
        self.at = class.end_of_usual_run(self.input, self.at);
    }

    /// What it means that the expected byte does not come next.
    #[inline(always)]
    pub(super) fn error(&self) -> ParseError {
        std::hint::cold_path();
        match self.input[self.at..] {
            [] | [b'\r'] => ParseError::Incomplete,
            _ => Refusal::BadRequest.into(),
        }
    }
}
