//! The request line (RFC 9112 §3).

use super::cursor::{Cursor, ParseError};
use crate::message::{Method, Refusal};
use crate::route::Route;
use crate::syntax::TOKEN;
use crate::uri::{self, PATH, QUERY};

#[derive(Clone, Copy)]
pub(super) struct Line {
    pub method: Method,
    pub route: Route,
    pub byte_count: u64,
    /// HTTP/1.1 or later, and not HTTP/1.0.
    pub is_http_1_1: bool,
}

#[inline(always)]
pub(super) fn read(cursor: &mut Cursor<'_>) -> Result<Line, ParseError> {
    let method = if cursor.eat(b"GET ") {
        Method::Get
    } else {
        match cursor.take_until(TOKEN, b" ") {
            Ok([]) => return Err(Refusal::BadRequest.into()),
            Ok(name) => Method::named(name),
            Err(_) => return Err(cursor.error()),
        }
    };
    let start = *cursor;
    let target = match cursor.take_until(PATH, b" ") {
        Ok(path @ [b'/', ..]) => Route::of_path(path),
        Err(path @ [b'/', ..]) if cursor.eat(b"?") => {
            cursor.take_until(QUERY, b" ").map_err(|_| cursor.error())?;
            Route::of_path(path)
        }
        _ => {
            *cursor = start;
            let target = cursor.take_until(QUERY, b" ").map_err(|_| cursor.error())?;
            without_leading_slash(method, target)
        }
    };
    let is_http_1_1 = cursor.eat(b"HTTP/1.1\r\n") || {
        let version = cursor.take(QUERY);
        if !cursor.eat_line_end() {
            return Err(cursor.error());
        }
        is_http_1_1_or_later(version)?
    };
    // A 2xx reply would promise a tunnel (RFC 9110 §9.3.6).
    if method == Method::Connect {
        return Err(Refusal::NotImplemented.into());
    }
    let (route, byte_count) = target.ok_or(Refusal::BadRequest)?;
    Ok(Line {
        method,
        route: route.with_method(method),
        byte_count,
        is_http_1_1,
    })
}

/// RFC 9110 §2.5: a later minor version is treated as the latest that is known.
fn is_http_1_1_or_later(version: &[u8]) -> Result<bool, Refusal> {
    match version.strip_prefix(b"HTTP/") {
        Some([b'1', b'.', minor @ b'0'..=b'9']) => Ok(*minor != b'0'),
        Some([b'0'..=b'9', b'.', b'0'..=b'9']) => Err(Refusal::VersionNotSupported),
        _ => Err(Refusal::BadRequest),
    }
}

/// The route of a target in absolute form or asterisk form (RFC 9112 §3.2.2 and §3.2.4).
#[cold]
fn without_leading_slash(method: Method, target: &[u8]) -> Option<(Route, u64)> {
    if (method, target) == (Method::Options, b"*") {
        return Some((Route::Options, 0));
    }
    let after_scheme = ["http://", "https://"].into_iter().find_map(|scheme| {
        let (start, rest) = target.split_at_checked(scheme.len())?;
        (start.eq_ignore_ascii_case(scheme.as_bytes())).then_some(rest)
    })?;
    let before_query = after_scheme.split(|&byte| byte == b'?').next()?;
    let slash = before_query.iter().position(|&byte| byte == b'/');
    let (authority, path) = before_query.split_at(slash.unwrap_or(before_query.len()));
    Route::of_path(path).filter(|_| uri::is_authority(authority) && PATH.covers(path))
}
