//! Text as editors save it.

const BYTE_ORDER_MARK: char = '\u{feff}';

/// UTF-8, or UTF-16 with a byte-order mark. An error has the number of its line.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, String)> {
    let (text, is_whole) = match bytes {
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    // NUL is the sign of a wide encoding without a mark, or of a file that is not text.
    let valid = text.split('\0').next().unwrap_or_default();
    if is_whole && valid.len() == text.len() {
        return Ok(text);
    }
    let problem = "this is not UTF-8 text: save the file as UTF-8, and give other bodies with '@'";
    Err((lines(valid).count(), problem.into()))
}

/// What can be decoded, and whether that is all.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, odd) = bytes.as_chunks();
    let characters = char::decode_utf16(pairs.iter().copied().map(unit));
    let text: String = characters.map_while(Result::ok).collect();
    let is_whole = odd.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, is_whole)
}

/// A lone CR ends lines only in a file without LF. Files that were joined have a mark at each seam.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    const DOS_END_OF_FILE: char = '\x1a';
    let end = if text.contains('\n') { '\n' } else { '\r' };
    let lines = text.trim_end_matches(DOS_END_OF_FILE).split(end);
    lines.map(|line| line.trim_start_matches(BYTE_ORDER_MARK))
}
