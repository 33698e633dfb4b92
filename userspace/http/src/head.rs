//! A request's head: its line and its fields (RFC 9112 §3 and §5), checked in one pass.

mod cursor;
mod fields;
mod line;
#[cfg(test)]
mod tests;

use self::cursor::{Cursor, ParseError};
use self::fields::{ConnectionOptions, Fields, require};
use self::line::Line;
use crate::limits::{MAX_FIELDS, MAX_HEAD_BYTES};
use crate::message::{Framing, Method, Persistence, Refusal};
use crate::route::Route;
use crate::syntax::{TEXT, TOKEN, is_named};
use crate::uri;

/// All that the responder keeps of a head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    /// Bytes in the head, with the empty line that ends it.
    pub len: usize,
    pub method: Method,
    pub route: Route,
    /// The N of `/bytes/N`.
    pub byte_count: u64,
    pub framing: Framing,
    pub persistence: Persistence,
    pub expects_continue: bool,
    /// There is a conditional field or a Range, which a reply from a file must look at.
    pub has_conditions: bool,
}

impl Head {
    #[inline(always)]
    fn new(
        len: usize,
        line: Line,
        connection: ConnectionOptions,
        fields: &Fields,
    ) -> Result<Self, Refusal> {
        Ok(Self {
            len,
            method: line.method,
            route: fields.under_conditions(line.route, line.method),
            byte_count: line.byte_count,
            framing: fields.framing(line.is_http_1_1)?,
            persistence: connection.persistence(line.is_http_1_1),
            expects_continue: fields.expects_continue(line.is_http_1_1)?,
            has_conditions: fields.has_conditions(),
        })
    }

    /// Whether there is no body to read, and the route's fixed reply is all that there is to write.
    #[inline(always)]
    pub(crate) fn has_fixed_reply(&self) -> bool {
        self.framing == Framing::Length(0) && self.method != Method::Head && !self.route.streams()
    }
}

/// Parses the head at the start of `input`, or returns `None` if more of it is needed.
#[inline(never)]
pub(crate) fn parse(input: &[u8]) -> Result<Option<Head>, Refusal> {
    match read(input) {
        Ok(head) => Ok(Some(head)),
        Err(ParseError::Refuse(refusal)) => Err(refusal),
        Err(ParseError::Incomplete) => match input.get(..MAX_HEAD_BYTES) {
            None => Ok(None),
            Some(allowed) if allowed.contains(&b'\n') => Err(Refusal::FieldsTooLarge),
            Some(_) => Err(Refusal::TargetTooLong),
        },
    }
}

/// As [`parse`], but a head that is too long is only incomplete.
#[inline(always)]
pub(crate) fn read(input: &[u8]) -> Result<Head, ParseError> {
    let mut cursor = Cursor::new(&input[..input.len().min(MAX_HEAD_BYTES)]);
    let line = line::read(&mut cursor)?;
    // Most requests have no field that matters but Host and Connection, and then this is never made.
    let mut fields = None;
    let mut connection = ConnectionOptions::default();
    let (mut has_host, mut count) = (false, 0);
    while !cursor.eat(b"\r\n") {
        count += 1;
        if count <= MAX_FIELDS && cursor.skip_usual_field_unless(fields::may_matter) {
            continue;
        }
        // RFC 9112 §5.1: no white space comes before the colon, and §5.2: none starts a line.
        let name = match cursor.take_until(TOKEN, b":") {
            Ok(name @ [_, ..]) => name,
            Ok([]) => return Err(Refusal::BadRequest.into()),
            Err([]) if cursor.eat(b"\n") => break,
            Err(_) => return Err(cursor.error()),
        };
        if is_named(name, b"host") {
            // RFC 9112 §3.2: there is at most one.
            require(!std::mem::replace(&mut has_host, true))?;
            check_host(&mut cursor)?;
        } else {
            let value = rest_of_line(&mut cursor)?;
            if is_named(name, b"connection") {
                connection.note(value);
            } else if let Some(note) = fields::reader_of(name) {
                std::hint::cold_path();
                note(fields.get_or_insert_default(), value.trim_ascii())?;
            }
        }
        if count > MAX_FIELDS {
            return Err(Refusal::FieldsTooLarge.into());
        }
    }
    require(has_host || !line.is_http_1_1)?;
    Ok(match &fields {
        None => Head::new(cursor.at, line, connection, &Fields::default())?,
        Some(fields) => Head::new(cursor.at, line, connection, fields)?,
    })
}

#[inline(always)]
fn rest_of_line<'a>(cursor: &mut Cursor<'a>) -> Result<&'a [u8], ParseError> {
    match cursor.take_until(TEXT, b"\r\n") {
        Ok(text) => Ok(text),
        Err(text) if cursor.eat_line_end() => Ok(text),
        Err(_) => Err(cursor.error()),
    }
}

/// Passes the value of Host, which may be empty (RFC 9112 §3.2).
#[inline(always)]
fn check_host(cursor: &mut Cursor<'_>) -> Result<(), ParseError> {
    // A name and a port are checked while the end of the line is found.
    let mut ahead = *cursor;
    if ahead.eat(b" ") && ahead.skip_usual_authority() && ahead.eat(b"\r\n") {
        *cursor = ahead;
        return Ok(());
    }
    std::hint::cold_path();
    let value = rest_of_line(cursor)?.trim_ascii();
    Ok(require(value.is_empty() || uri::is_authority(value))?)
}
