//! One version of a file, and the header fields that describe it.

use std::sync::Arc;

use super::job::{BlockId, Version};
use crate::syntax::http_date;

const NANOSECONDS: u64 = 1_000_000_000;

/// A download holds this, but not the file's bytes, so a slow client pins little memory.
#[derive(Debug)]
pub(crate) struct File {
    /// Unique within a cache.
    pub id: u64,
    pub path: Arc<[u8]>,
    pub version: Version,
    pub is_settled: bool,
    /// The value of `Last-Modified`, in seconds since 1970.
    pub last_modified: u64,
    /// With its quotes.
    pub entity_tag: String,
    /// The field lines of a 200 reply, apart from the length.
    pub fields: String,
}

impl File {
    pub(super) fn new(
        id: u64,
        path: Arc<[u8]>,
        version: Version,
        is_settled: bool,
        unix_seconds: u64,
    ) -> Self {
        // RFC 9110 §8.8.2.1: the date must not be in the future.
        let last_modified = (version.modified / NANOSECONDS).min(unix_seconds);
        // The tag has no inode number, so that servers with copies of one site agree.
        let entity_tag = format!("\"{:x}-{:x}\"", version.modified, version.len);
        let (content_type, charset) = content_type(&path);
        let fields = format!(
            "Content-Type: {content_type}{charset}\r\nLast-Modified: {}\r\n\
             ETag: {entity_tag}\r\nAccept-Ranges: bytes\r\n",
            http_date(last_modified)
        );
        Self {
            id,
            path,
            version,
            is_settled,
            last_modified,
            entity_tag,
            fields,
        }
    }

    pub(super) fn block(&self, index: u64) -> BlockId {
        let file = self.id;
        BlockId { file, index }
    }
}

fn content_type(path: &[u8]) -> (&'static str, &'static str) {
    let dot = path.iter().rposition(|&byte| byte == b'.');
    let extension = dot.and_then(|dot| str::from_utf8(&path[dot + 1..]).ok());
    let known = extension.and_then(|extension| mime_guess::from_ext(extension).first_raw());
    match known {
        None => ("application/octet-stream", ""),
        // These can declare their own encoding, which a parameter would override.
        Some(name @ ("text/html" | "text/xml")) => (name, ""),
        Some(name) if name.starts_with("text/") => (name, "; charset=utf-8"),
        Some(name) => (name, ""),
    }
}
