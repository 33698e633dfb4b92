//! From a method and a request target to what is served.

use crate::reply::Refusal;
use crate::syntax::{self, AUTHORITY};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Route {
    #[default]
    Index,
    Plaintext,
    Json,
    Echo,
    Bytes,
    /// `OPTIONS *`.
    ServerOptions,
    NotFound,
    MethodNotAllowed,
}

/// The route, and the N of `/bytes/N`.
pub(crate) fn resolve(method: &str, target: &str) -> Result<(Route, u64), Refusal> {
    match (method, target) {
        // A 2xx reply would promise a tunnel (RFC 9110 §9.3.6).
        ("CONNECT", _) => return Err(Refusal::NotImplemented),
        ("OPTIONS", "*") => return Ok((Route::ServerOptions, 0)),
        _ => {}
    }
    let found = match path(target.as_bytes()).ok_or(Refusal::BadRequest)? {
        b"/echo" => return Ok((Route::Echo, 0)),
        b"" | b"/" => Some((Route::Index, 0)),
        b"/plaintext" => Some((Route::Plaintext, 0)),
        b"/json" => Some((Route::Json, 0)),
        other => other
            .strip_prefix(b"/bytes/")
            .and_then(|digits| syntax::number(digits, 10))
            .map(|count| (Route::Bytes, count)),
    };
    Ok(match found {
        Some(found) if matches!(method, "GET" | "HEAD") => found,
        Some(_) => (Route::MethodNotAllowed, 0),
        None => (Route::NotFound, 0),
    })
}

/// The path of a target in origin form or absolute form (RFC 9112 §3.2).
fn path(target: &[u8]) -> Option<&[u8]> {
    let target = target.split(|&byte| byte == b'?').next()?;
    if target.starts_with(b"/") {
        return Some(target);
    }
    let after_scheme = ["http://", "https://"].into_iter().find_map(|scheme| {
        let (start, rest) = target.split_at_checked(scheme.len())?;
        start
            .eq_ignore_ascii_case(scheme.as_bytes())
            .then_some(rest)
    })?;
    match AUTHORITY.split(after_scheme) {
        ([_, ..], path @ ([] | [b'/', ..])) => Some(path),
        _ => None,
    }
}
