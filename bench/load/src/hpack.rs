//! HPACK (RFC 7541), for a client that reads only a reply's status and length.
//!
//! h2 keeps its decoder private, and the crates that offer one allocate for each literal. This
//! decoder follows the dynamic table by the sizes of its entries, and stores no text.

mod huffman;

use std::collections::VecDeque;

use arrayvec::ArrayVec;

/// The default of SETTINGS_HEADER_TABLE_SIZE, which is what browsers and proxies allow at least.
const MAX_TABLE_BYTES: usize = 4096;
/// RFC 7541 §4.1.
const ENTRY_OVERHEAD: usize = 32;
/// A dynamic table size update to zero.
pub const EMPTY_TABLE: u8 = 0x20;

/// RFC 7541 Appendix A, from index 1.
#[rustfmt::skip]
const STATIC_NAMES: [&str; 61] = [
    ":authority", ":method", ":method", ":path", ":path", ":scheme", ":scheme", ":status", ":status",
    ":status", ":status", ":status", ":status", ":status", "accept-charset", "accept-encoding",
    "accept-language", "accept-ranges", "accept", "access-control-allow-origin", "age", "allow",
    "authorization", "cache-control", "content-disposition", "content-encoding", "content-language",
    "content-length", "content-location", "content-range", "content-type", "cookie", "date", "etag",
    "expect", "expires", "from", "host", "if-match", "if-modified-since", "if-none-match", "if-range",
    "if-unmodified-since", "last-modified", "link", "location", "max-forwards", "proxy-authenticate",
    "proxy-authorization", "range", "referer", "refresh", "retry-after", "server", "set-cookie",
    "strict-transport-security", "transfer-encoding", "user-agent", "vary", "via", "www-authenticate",
];
/// The values of indices 2 to 7, and of 8 to 14.
const STATIC_REQUEST_VALUES: [&str; 6] = ["GET", "POST", "/", "/index.html", "http", "https"];
const STATIC_STATUSES: [u64; 7] = [200, 204, 206, 304, 400, 404, 500];

/// Appends a field without using the dynamic table, so a block is valid on any connection.
pub fn encode(block: &mut Vec<u8>, name: &str, value: &str) {
    let mut whole = (2..).zip(STATIC_NAMES[1..].iter().zip(STATIC_REQUEST_VALUES));
    if let Some((index, _)) = whole.find(|(_, field)| *field == (&name, value)) {
        return block.push(0x80 | index);
    }
    let index = STATIC_NAMES.iter().position(|it| *it == name);
    put_integer(block, 4, index.map_or(0, |it| it + 1));
    for text in index.is_none().then_some(name).into_iter().chain([value]) {
        put_integer(block, 7, text.len());
        block.extend_from_slice(text.as_bytes());
    }
}

fn put_integer(block: &mut Vec<u8>, prefix_bits: u32, value: usize) {
    let full = (1 << prefix_bits) - 1;
    block.push(value.min(full) as u8);
    if let Some(mut rest) = value.checked_sub(full) {
        while rest >= 0x80 {
            block.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        block.push(rest as u8);
    }
}

/// What a field block says. A field that is not a number counts as absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields {
    pub status: Option<u64>,
    pub content_length: Option<u64>,
}

#[derive(Clone, Copy)]
enum Name {
    Status,
    ContentLength,
    Other,
}

impl Name {
    fn of(text: &[u8]) -> Self {
        match text {
            b":status" => Self::Status,
            b"content-length" => Self::ContentLength,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Copy)]
struct TableEntry {
    name: Name,
    name_len: usize,
    /// Zero in the static table, whose sizes are never needed.
    value_len: usize,
    number: Option<u64>,
}

impl TableEntry {
    fn named(name: Name, name_len: usize) -> Self {
        Self {
            name,
            name_len,
            value_len: 0,
            number: None,
        }
    }

    fn size(&self) -> usize {
        self.name_len + self.value_len + ENTRY_OVERHEAD
    }
}

pub struct Decoder {
    /// The newest entry is the first.
    table: VecDeque<TableEntry>,
    size: usize,
    capacity: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            table: VecDeque::new(),
            size: 0,
            capacity: MAX_TABLE_BYTES,
        }
    }
}

impl Decoder {
    /// `None` is a decoding error, after which the table is of no use.
    pub fn decode(&mut self, mut block: &[u8]) -> Option<Fields> {
        let (block, mut fields) = (&mut block, Fields::default());
        while let Some(first) = block.first() {
            let entry = match first {
                0x80.. => self.entry(take_integer(block, 7)?)?,
                0x40.. => {
                    let entry = self.literal(block, true)?;
                    self.table.push_front(entry);
                    self.size += entry.size();
                    self.evict();
                    entry
                }
                0x20.. => {
                    self.capacity = take_integer(block, 5).filter(|it| *it <= MAX_TABLE_BYTES)?;
                    self.evict();
                    continue;
                }
                _ => self.literal(block, false)?,
            };
            match entry.name {
                Name::Status => fields.status = entry.number,
                Name::ContentLength => fields.content_length = entry.number,
                Name::Other => {}
            }
        }
        Some(fields)
    }

    fn entry(&self, index: usize) -> Option<TableEntry> {
        let Some(name) = STATIC_NAMES.get(index.checked_sub(1)?) else {
            return self.table.get(index - 1 - STATIC_NAMES.len()).copied();
        };
        Some(TableEntry {
            number: STATIC_STATUSES.get(index.wrapping_sub(8)).copied(),
            ..TableEntry::named(Name::of(name.as_bytes()), name.len())
        })
    }

    fn literal(&self, block: &mut &[u8], is_indexed: bool) -> Option<TableEntry> {
        let mut entry = match take_integer(block, if is_indexed { 6 } else { 4 })? {
            0 => {
                let (start, len) = decode_string(take_string(block)?)?;
                TableEntry::named(Name::of(&start), len)
            }
            index => self.entry(index)?,
        };
        let (value, is_wanted) = (take_string(block)?, !matches!(entry.name, Name::Other));
        if is_indexed || is_wanted {
            let (start, len) = decode_string(value)?;
            let digits = (is_wanted && start.len() == len).then_some(&start[..]);
            entry.value_len = len;
            entry.number = digits.and_then(|it| str::from_utf8(it).ok()?.parse().ok());
        }
        Some(entry)
    }

    fn evict(&mut self) {
        while self.size > self.capacity
            && let Some(oldest) = self.table.pop_back()
        {
            self.size -= oldest.size();
        }
    }
}

/// RFC 7541 §5.1, up to 28 bits beyond the prefix.
fn take_integer(block: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let full = (1 << prefix_bits) - 1;
    let mut value = usize::from(*block.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// A string's bytes, and whether they are Huffman-coded.
fn take_string<'a>(block: &mut &'a [u8]) -> Option<(&'a [u8], bool)> {
    let is_coded = *block.first()? >= 0x80;
    let len = take_integer(block, 7)?;
    Some((block.split_off(..len)?, is_coded))
}

/// Enough of the string's start for any number or name of interest, and its whole length.
fn decode_string((bytes, is_coded): (&[u8], bool)) -> Option<(ArrayVec<u8, 20>, usize)> {
    let (mut start, mut len) = (ArrayVec::new(), 0);
    if !is_coded {
        start.extend(bytes.iter().copied().take(start.capacity()));
        return Some((start, bytes.len()));
    }
    huffman::decode(bytes, |symbol| {
        let _ = start.try_push(symbol);
        len += 1;
    })?;
    Some((start, len))
}

#[cfg(test)]
mod tests;
