//! From a URL, a method, headers and a body to the bytes of a request.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::counters::Failure;
use super::expectation::Expectation;
use super::needle::Search;
use super::url::Url;
use super::{hpack, memory};

/// A body up to this long is kept with its head, and a longer one is shared and never copied.
pub const SHORT_BYTES: usize = 4096;
const MAX_FILE_BYTES: u64 = 1 << 30;
const STANDARD_METHODS: [&str; 8] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE",
];
/// RFC 9113 §8.2.2 and §8.3.1: these have no place in HTTP/2.
const HTTP1_HEADERS: [&str; 6] = [
    "connection",
    "host",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Http1 { close: bool },
    Http2,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    /// The head, and the body if that is short. In HTTP/2 it is the field block alone.
    pub start: Vec<u8>,
    pub long_body: Bytes,
    /// The method and the target, for reports.
    pub label: Box<str>,
    pub is_head: bool,
    /// It has `Connection: close`, so nothing may follow it on its connection (RFC 9112 §9.6).
    pub closes: bool,
    pub expectation: Option<Arc<Expectation>>,
    /// Which of its mix's groups it is counted in.
    pub group: u16,
}

impl Request {
    /// Bytes for a `tcp://` server.
    pub fn raw(bytes: Bytes) -> Self {
        let mut request = Self::default();
        request.set_body(bytes);
        request
    }

    /// What [`Self::raw`] was given.
    pub fn raw_bytes(&self) -> &[u8] {
        match self.start.is_empty() {
            true => &self.long_body,
            false => &self.start,
        }
    }

    fn set_body(&mut self, body: Bytes) {
        if body.len() <= SHORT_BYTES {
            self.start.reserve_exact(body.len());
            self.start.extend_from_slice(&body);
        } else {
            self.long_body = body;
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.start.len() + self.long_body.len()
    }

    /// Looks for the expected text in the next piece of a reply's body.
    #[inline]
    pub fn scan(&self, search: &mut Search, piece: &[u8]) {
        if let Some(needle) = self.expectation.as_ref().and_then(|it| it.body.as_ref()) {
            needle.advance(search, piece);
        }
    }

    /// Whether a reply is a good one, once its whole body has been scanned.
    #[inline]
    pub fn check(&self, status: Option<u16>, search: Search) -> Result<(), Failure> {
        let expectation = self.expectation.as_deref();
        let is_expected = |status| match expectation.and_then(|it| it.statuses.as_ref()) {
            Some(statuses) => statuses.contains(status),
            None => (200..400).contains(&status),
        };
        match expectation.and_then(|it| it.body.as_ref()) {
            _ if !status.is_none_or(is_expected) => Err(Failure::Status),
            Some(needle) if !needle.is_found(search) => Err(Failure::Body),
            _ => Ok(()),
        }
    }
}

impl From<Vec<u8>> for Request {
    fn from(start: Vec<u8>) -> Self {
        Self {
            is_head: start.starts_with(b"HEAD "),
            start,
            ..Self::default()
        }
    }
}

/// A request as the user gave it.
#[derive(Clone, Default)]
pub struct RequestSpec {
    pub method: Option<String>,
    /// Each has passed [`parse_header`].
    pub headers: Vec<String>,
    pub body: Option<SharedBody>,
    pub expectation: Option<Arc<Expectation>>,
}

/// A body. However many requests have a clone, there is one copy of each of its two forms.
#[derive(Clone, Default)]
pub struct SharedBody {
    bytes: Bytes,
    chunked: Arc<OnceLock<Bytes>>,
}

impl SharedBody {
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        let (bytes, chunked) = (bytes.into(), Arc::default());
        Self { bytes, chunked }
    }

    fn as_one_chunk(&self) -> &Bytes {
        self.chunked.get_or_init(|| {
            let len = self.bytes.len();
            let last: &[u8] = if len > 0 { b"\r\n0\r\n\r\n" } else { b"\r\n" };
            [format!("{len:x}\r\n").as_bytes(), &self.bytes, last]
                .concat()
                .into()
        })
    }
}

impl RequestSpec {
    pub fn method(&self) -> &str {
        let implied = if self.body.is_some() { "POST" } else { "GET" };
        self.method.as_deref().unwrap_or(implied)
    }

    /// Adds the headers of `defaults` that it has no own for. The method and the body belong
    /// together, so they are taken only if it has neither. A reply to HEAD inherits no expected text.
    pub fn or(mut self, defaults: &Self) -> Self {
        let is_missing = |header: &&String| self.values(split(header).0).next().is_none();
        let inherited: Vec<_> = defaults
            .headers
            .iter()
            .filter(is_missing)
            .cloned()
            .collect();
        self.headers.splice(..0, inherited);
        if self.method.is_none() {
            self.method.clone_from(&defaults.method);
            self.body = self.body.or_else(|| defaults.body.clone());
        }
        if self.expectation.is_none() {
            self.expectation.clone_from(&defaults.expectation);
            if self.method() == "HEAD"
                && let Some(inherited) = &mut self.expectation
            {
                let (statuses, body) = (inherited.statuses.clone(), None);
                *inherited = Arc::new(Expectation { statuses, body });
            }
        }
        self
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let headers = self.headers.iter().map(|header| split(header));
        headers.filter_map(move |(own, value)| own.eq_ignore_ascii_case(name).then_some(value))
    }

    /// A Host among the headers takes the place of the URL's.
    pub fn encode(&self, url: &Url, encoding: Encoding) -> Result<Request, String> {
        let mut request = Request {
            label: format!("{} {}", self.method(), url.target).into(),
            is_head: self.method() == "HEAD",
            expectation: self.expectation.clone(),
            ..Request::default()
        };
        if request.is_head
            && self
                .expectation
                .as_ref()
                .is_some_and(|it| it.body.is_some())
        {
            return Err("a reply to HEAD has no body: expect a status, or use GET".into());
        }
        let mut headers = self.headers.clone();
        let body = self.frame_body(&mut headers, encoding)?;
        let Encoding::Http1 { close } = encoding else {
            (request.start, request.long_body) = (self.field_block(url, &headers), body);
            return Ok(request);
        };
        if self.values("host").next().is_none() {
            headers.insert(0, format!("Host: {}", url.authority));
        }
        let mut options = self.values("connection").flat_map(|it| it.split(','));
        let has_close = options.any(|option| option.trim().eq_ignore_ascii_case("close"));
        if close && !has_close {
            headers.push("Connection: close".into());
        }
        let parts = [
            &request.label,
            " HTTP/1.1\r\n",
            &headers.join("\r\n"),
            "\r\n\r\n",
        ];
        (request.start, request.closes) = (parts.concat().into_bytes(), close || has_close);
        request.set_body(body);
        Ok(request)
    }

    fn field_block(&self, url: &Url, headers: &[String]) -> Vec<u8> {
        let (mut block, host) = (Vec::new(), self.values("host").next());
        hpack::encode(&mut block, ":method", self.method());
        hpack::encode(&mut block, ":scheme", url.scheme.name());
        hpack::encode(&mut block, ":authority", host.unwrap_or(&url.authority));
        hpack::encode(&mut block, ":path", &url.target);
        for (name, value) in headers.iter().map(|header| split(header)) {
            let name = name.to_ascii_lowercase();
            if !HTTP1_HEADERS.contains(&&*name) && (name != "te" || value == "trailers") {
                hpack::encode(&mut block, &name, value);
            }
        }
        block.shrink_to_fit();
        block
    }

    /// A request whose end the server misjudged would spoil all that follow it (RFC 9112 §6.3).
    fn frame_body(&self, headers: &mut Vec<String>, encoding: Encoding) -> Result<Bytes, String> {
        let body = self.body.clone().unwrap_or_default();
        let len = body.bytes.len();
        let lengths: Vec<_> = self.values("content-length").collect();
        match self.values("transfer-encoding").collect::<Vec<_>>()[..] {
            [] => {}
            [coding] if coding.eq_ignore_ascii_case("chunked") && lengths.is_empty() => {
                return Ok(match encoding {
                    Encoding::Http1 { .. } => body.as_one_chunk().clone(),
                    Encoding::Http2 => body.bytes,
                });
            }
            _ => {
                return Err("Transfer-Encoding can only be chunked, with no Content-Length".into());
            }
        }
        if let Some(wrong) = lengths.iter().find(|stated| **stated != len.to_string()) {
            return Err(format!(
                "Content-Length says {wrong:?}, but the body has {len} bytes: leave the header out"
            ));
        }
        // RFC 9110 §8.6: where a body is expected, an empty one is announced too.
        let expects_body = matches!(self.method(), "POST" | "PUT" | "PATCH");
        if lengths.is_empty() && (len > 0 || expects_body) {
            headers.push(format!("Content-Length: {len}"));
        }
        Ok(body.bytes)
    }
}

/// A header's name and value.
fn split(header: &str) -> (&str, &str) {
    let (name, value) = header.split_once(':').unwrap_or((header, ""));
    (name, value.trim())
}

pub fn is_token(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !text.is_empty() && text.bytes().all(allowed)
}

pub fn parse_header(text: &str) -> Result<String, String> {
    if text.contains(['\r', '\n']) {
        return Err("a header cannot hold a line break: give each header on its own".into());
    }
    match text.split_once(':') {
        Some((name, value)) if is_token(name) => {
            match value
                .chars()
                .find(|it| it.is_ascii_control() && *it != '\t')
            {
                Some(odd) => Err(format!("a header cannot hold {odd:?}: remove it")),
                None => Ok(text.into()),
            }
        }
        _ => Err("expected one header, as in 'Accept: */*'".into()),
    }
}

/// Case matters to a server, but nobody who types `post` means another method than POST.
pub fn parse_method(text: &str) -> Result<String, String> {
    if !is_token(text) {
        return Err("expected a method, as in GET or POST".into());
    }
    if text.eq_ignore_ascii_case("CONNECT") {
        return Err("CONNECT opens a tunnel, which cannot be loaded: use another method".into());
    }
    let standard = STANDARD_METHODS
        .iter()
        .find(|it| it.eq_ignore_ascii_case(text));
    Ok(standard.map_or(text, |method| method).into())
}

pub fn read_body(path: &Path) -> Result<Bytes, String> {
    read_file(path).map(Bytes::from)
}

/// With a limit, since a device may have no end.
pub fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    // A buffer grows by doubling, and a body may be copied once more to be chunked.
    let (mut bytes, limit) = (Vec::new(), MAX_FILE_BYTES.min(memory::available() / 4));
    match File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)) {
        Ok(len) if len as u64 <= limit => {
            bytes.shrink_to_fit();
            Ok(bytes)
        }
        Ok(_) if limit == MAX_FILE_BYTES => {
            Err(format!("{path:?} is over 1 GiB: use a smaller file"))
        }
        Ok(_) => Err(format!(
            "{path:?} is over {} MiB, a quarter of the available memory: use a smaller file",
            limit >> 20
        )),
        Err(error) => Err(format!("cannot read {path:?}: {error}: check the path")),
    }
}

/// A GET, with headers that say nothing of a body.
pub fn request(url: &Url, headers: &[String], close: bool) -> Vec<u8> {
    let spec = RequestSpec {
        headers: headers.into(),
        ..RequestSpec::default()
    };
    let request = spec.encode(url, Encoding::Http1 { close });
    request.expect("no framing is given").start
}

#[cfg(test)]
mod tests;
