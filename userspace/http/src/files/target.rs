//! From a request's target to a path in the folder.

use std::fmt::Write;

use crate::uri::Segment;

const INDEX: &[u8] = b"index.html";
/// Linux's `PATH_MAX`, less the NUL.
const MAX_PATH: usize = 4095;

/// What a target says besides the path.
pub(crate) struct Target<'a> {
    /// The target ends in a slash, so the path is that of a folder's index page.
    pub is_index: bool,
    /// With its `?`, or empty.
    query: &'a [u8],
}

impl<'a> Target<'a> {
    /// Reads the target of a valid `head`, and puts its decoded path in `path`.
    /// `None` if no file may be served under that name.
    pub(crate) fn parse(head: &'a [u8], path: &mut Vec<u8>) -> Option<Self> {
        let target = head.split(|&byte| byte == b' ').nth(1)?;
        let question = target.iter().position(|&byte| byte == b'?');
        let (target, query) = target.split_at(question.unwrap_or(target.len()));
        // An absolute target starts with a scheme, an empty segment and the authority.
        let skipped = match target {
            [b'/', ..] => 1,
            b"*" => return None,
            _ => 3,
        };
        path.clear();
        let mut is_index = true;
        for text in target.split(|&byte| byte == b'/').skip(skipped) {
            is_index = push_segment(path, text)?;
        }
        if is_index {
            path.extend_from_slice(INDEX);
        } else {
            path.pop();
        }
        let is_hidden = |name: &[u8]| name.starts_with(b".") && name != b".well-known";
        let may_exist = path.len() <= MAX_PATH && !path.contains(&0);
        (may_exist && !path.split(|&byte| byte == b'/').any(is_hidden))
            .then_some(Self { is_index, query })
    }

    /// Writes the field that sends a client from the folder at `path` to its index page.
    /// The reference is relative, so no target can make it lead to another host.
    pub(crate) fn write_location(&self, path: &[u8], fields: &mut String) {
        fields.push_str("Location: ./");
        for &byte in path.rsplit(|&byte| byte == b'/').next().unwrap_or_default() {
            if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                fields.push(byte.into());
            } else {
                // A string takes any write.
                let _ = write!(fields, "%{byte:02X}");
            }
        }
        fields.push('/');
        // The head's parser allows only visible ASCII in a query.
        fields.extend(self.query.iter().copied().map(char::from));
        fields.push_str("\r\n");
    }
}

/// Applies one segment to `path`, which is empty or ends in a slash (RFC 3986 §5.2.4).
/// Returns whether the segment names a folder by itself.
fn push_segment(path: &mut Vec<u8>, text: &[u8]) -> Option<bool> {
    let start = path.len();
    if text.contains(&b'%') {
        // An encoded slash separates nothing, so it becomes the other byte that no name can have.
        path.extend(Segment::new(text)?.map(|byte| if byte == b'/' { 0 } else { byte }));
    } else {
        path.extend_from_slice(text);
    }
    let kept = match &path[start..] {
        b"" | b"." => start,
        b".." => {
            let parent = &path[..start.saturating_sub(1)];
            let slash = parent.iter().rposition(|&byte| byte == b'/');
            slash.map_or(0, |slash| slash + 1)
        }
        _ => {
            path.push(b'/');
            return Some(false);
        }
    };
    path.truncate(kept);
    Some(true)
}
