//! Header prediction: a short cut for a `GET /plaintext` whose only field is Host.
//!
//! It never refuses a request. Whatever it does not recognise goes to the general parser, and a
//! test holds the two to the same answer.

use super::cursor::Cursor;
use crate::limits::MAX_HEAD_BYTES;

/// The length of such a request at the start of `input`.
#[inline(always)]
pub(crate) fn predict(input: &[u8]) -> Option<usize> {
    let mut cursor = Cursor::new(input);
    let found = cursor.eat(b"GET /plaintext HTTP/1.1\r\nHost: ")
        && cursor.skip_usual_authority()
        && cursor.eat(b"\r\n\r\n");
    (found && cursor.at <= MAX_HEAD_BYTES).then_some(cursor.at)
}
