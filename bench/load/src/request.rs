//! From a URL, a method, headers and a body to the bytes of a request.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::url::Url;

/// A body up to this long is kept with its head, and a longer one is shared and never copied.
pub const SHORT_BYTES: usize = 4096;
const MAX_FILE_BYTES: u64 = 1 << 30;
const STANDARD_METHODS: [&str; 8] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The head, and the body if that is short.
    pub start: Vec<u8>,
    pub long_body: Bytes,
}

impl Request {
    pub fn is_head(&self) -> bool {
        self.start.starts_with(b"HEAD ")
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.start.len() + self.long_body.len()
    }
}

impl From<Vec<u8>> for Request {
    fn from(start: Vec<u8>) -> Self {
        let long_body = Bytes::new();
        Self { start, long_body }
    }
}

/// A request as the user gave it.
#[derive(Clone, Default)]
pub struct RequestSpec {
    pub method: Option<String>,
    /// Each has passed [`parse_header`].
    pub headers: Vec<String>,
    pub body: Option<SharedBody>,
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
    /// together, so they are taken only if it has neither.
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
        self
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let headers = self.headers.iter().map(|header| split(header));
        headers.filter_map(move |(own, value)| own.eq_ignore_ascii_case(name).then_some(value))
    }

    /// A Host among the headers takes the place of the URL's.
    pub fn encode(&self, url: &Url, close: bool) -> Result<Request, String> {
        let mut lines = vec![format!("{} {} HTTP/1.1", self.method(), url.target)];
        if self.values("host").next().is_none() {
            lines.push(format!("Host: {}", url.authority));
        }
        lines.extend_from_slice(&self.headers);
        let body = self.frame_body(&mut lines)?;
        if close {
            lines.push("Connection: close".into());
        }
        let mut request = Request::from((lines.join("\r\n") + "\r\n\r\n").into_bytes());
        if body.len() <= SHORT_BYTES {
            request.start.extend_from_slice(&body);
        } else {
            request.long_body = body;
        }
        Ok(request)
    }

    /// A request whose end the server misjudged would spoil all that follow it (RFC 9112 §6.3).
    fn frame_body(&self, lines: &mut Vec<String>) -> Result<Bytes, String> {
        let body = self.body.clone().unwrap_or_default();
        let len = body.bytes.len();
        let lengths: Vec<_> = self.values("content-length").collect();
        match self.values("transfer-encoding").collect::<Vec<_>>()[..] {
            [] => {}
            [coding] if coding.eq_ignore_ascii_case("chunked") && lengths.is_empty() => {
                return Ok(body.as_one_chunk().clone());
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
            lines.push(format!("Content-Length: {len}"));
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
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read {
        Ok(len) if len as u64 <= MAX_FILE_BYTES => Ok(bytes),
        Ok(_) => Err(format!("{path:?} is over 1 GiB: use a smaller file")),
        Err(error) => Err(format!("cannot read {path:?}: {error}: check the path")),
    }
}

/// A GET, with headers that say nothing of a body.
pub fn request(url: &Url, headers: &[String], close: bool) -> Vec<u8> {
    let spec = RequestSpec {
        headers: headers.into(),
        ..RequestSpec::default()
    };
    spec.encode(url, close).expect("no framing is given").start
}

#[cfg(test)]
mod tests;
