//! From a method and a path to what is served.

use crate::message::Method;
use crate::syntax;
use crate::uri::Segment;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Route {
    Echo,
    Bytes,
    #[default]
    Index,
    Plaintext,
    Json,
    Options,
    NotModified,
    PreconditionFailed,
    Forbidden,
    Unavailable,
    NotFound,
    MethodNotAllowed,
    UnknownMethod,
}

impl Route {
    pub(crate) const COUNT: usize = Self::UnknownMethod as usize + 1;

    /// The route of a path, and the N of `/bytes/N`. `None` if an escape is malformed.
    #[inline(always)]
    pub(crate) fn of_path(path: &[u8]) -> Option<(Self, u64)> {
        match Self::of_normal_path(path) {
            Some(found) => Some(found),
            None => Self::of_unnormalized_path(path),
        }
    }

    #[inline(always)]
    fn of_normal_path(path: &[u8]) -> Option<(Self, u64)> {
        let is = |name: &[u8]| path == name;
        let route = if is(b"/plaintext") {
            Self::Plaintext
        } else if is(b"/json") {
            Self::Json
        } else if is(b"/") {
            Self::Index
        } else if is(b"/echo") {
            Self::Echo
        } else {
            let digits = path.strip_prefix(b"/bytes/")?;
            return Some((Self::Bytes, syntax::number(digits.iter().copied(), 10)?));
        };
        Some((route, 0))
    }

    /// RFC 9110 §4.2.3: escapes, dot segments and an empty path do not make another resource.
    #[inline(never)]
    fn of_unnormalized_path(path: &[u8]) -> Option<(Self, u64)> {
        const NOT_FOUND: (Route, u64) = (Route::NotFound, 0);
        if !path.is_empty() && !path.iter().any(|byte| matches!(byte, b'%' | b'.')) {
            return Some(NOT_FOUND);
        }
        // No route is deeper than this, so further segments are only counted.
        let mut kept = [Segment::default(); 2];
        let mut depth = 0usize;
        let mut texts = path.split(|&byte| byte == b'/').skip(1).peekable();
        while let Some(text) = texts.next() {
            let mut segment = Segment::new(text)?;
            let goes_up = segment.is(b"..");
            if goes_up || segment.is(b".") {
                depth = depth.saturating_sub(goes_up.into());
                if texts.peek().is_some() {
                    continue;
                }
                // RFC 3986 §5.2.4: the path then ends in a slash.
                segment = Segment::default();
            }
            if let Some(place) = kept.get_mut(depth) {
                *place = segment;
            }
            depth += 1;
        }
        let Some(segments) = kept.get(..depth.max(1)) else {
            return Some(NOT_FOUND);
        };
        // The longest route is `/bytes/` and twenty digits, unless they have leading zeros.
        let (mut normal, mut len) = ([0; 64], 0);
        for segment in segments {
            // An encoded slash divides nothing, so it stays a byte that no route has.
            let bytes = segment.map(|byte| if byte == b'/' { b'%' } else { byte });
            for byte in [b'/'].into_iter().chain(bytes) {
                let Some(place) = normal.get_mut(len) else {
                    return Some(NOT_FOUND);
                };
                (*place, len) = (byte, len + 1);
            }
        }
        Some(Self::of_normal_path(&normal[..len]).unwrap_or(NOT_FOUND))
    }

    /// What `method` gets from the resource at this route.
    #[inline(always)]
    pub(crate) fn with_method(self, method: Method) -> Self {
        match (self, method) {
            (_, Method::Get | Method::Head) | (Self::Echo, _) => self,
            // RFC 9110 §9.1.
            (_, Method::Unknown) => Self::UnknownMethod,
            (Self::NotFound, _) => self,
            (_, Method::Options) => Self::Options,
            _ => Self::MethodNotAllowed,
        }
    }

    /// Whether the reply's body depends on the request, and may be of any length.
    #[inline]
    pub(crate) fn streams(self) -> bool {
        matches!(self, Self::Echo | Self::Bytes)
    }

    #[inline]
    pub(crate) fn is_unrouted(self) -> bool {
        matches!(
            self,
            Self::NotFound | Self::MethodNotAllowed | Self::UnknownMethod
        )
    }
}
