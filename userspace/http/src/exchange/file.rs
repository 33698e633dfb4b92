//! The steps of a reply from the served folder.

use std::fmt::Write;
use std::ops::Range;

use super::{Exchange, Stop};
use crate::files::blocks::Piece;
use crate::files::cache::{Found, Lookup};
use crate::files::conditions::{self, Answer};
use crate::files::file::File;
use crate::files::target::Target;
use crate::head::Head;
use crate::message::{Framing, Method, Refusal};
use crate::route::Route;
use crate::session::{Phase, Wait};
use crate::transport::Transport;

/// With the other fields, a redirect this long still fits [`MIN_ROOM`](crate::MIN_ROOM).
const MAX_LOCATION: usize = 850;

impl<T: Transport> Exchange<'_, T> {
    /// Starts the reply if the request names a file or a folder. Otherwise the request gets the
    /// reply of `head.route`, which this may change. The head stays unconsumed while it waits.
    #[inline(never)]
    pub(super) fn begin_file(&mut self, head: &mut Head) -> Result<Option<Phase>, Stop> {
        let text = &self.input[..head.len];
        let Some(files) = self.files.as_deref_mut() else {
            return Ok(None);
        };
        let Some(target) = Target::parse(text, &mut files.path) else {
            return Ok(None);
        };
        let found = match files.cache.look_up(&files.path, self.transport.now()) {
            Lookup::Hit(found, None) => found,
            Lookup::Hit(found, Some(refresh)) => {
                self.transport.start_job(refresh);
                found
            }
            Lookup::Miss(job) => match self.transport.wait_for_job(job) {
                true => return Err(Stop::Wait(Wait::Disk)),
                false => Found::Failed,
            },
        };
        let is_get_or_head = matches!(head.method, Method::Get | Method::Head);
        let file = match found {
            Found::Missing => return Ok(None),
            Found::Folder if target.is_index => return Ok(None),
            Found::Folder if is_get_or_head => None,
            Found::File(file) if is_get_or_head => Some(file),
            _ => {
                self.counters.file_errors += u64::from(matches!(found, Found::Failed));
                head.route = match found {
                    Found::Forbidden => Route::Forbidden,
                    Found::Failed => Route::Unavailable,
                    _ => Route::Index.with_method(head.method),
                };
                return Ok(None);
            }
        };
        // RFC 9110 §9.3.1 allows this. Nothing of the request then has to outlast its body.
        if head.framing != Framing::Length(0) {
            return Err(Refusal::BadRequest.into());
        }

        files.fields.clear();
        let (status, fields, body) = match &file {
            Some(file) if head.has_conditions => {
                let (is_get, now) = (head.method == Method::Get, self.renderer.unix_seconds());
                let answer = conditions::evaluate(text, is_get, file, now);
                describe(answer, file, &mut files.fields)
            }
            Some(file) => describe(Answer::Whole, file, &mut files.fields),
            None => {
                target.write_location(&files.path, &mut files.fields);
                if files.fields.len() > MAX_LOCATION {
                    return Err(Refusal::TargetTooLong.into());
                }
                ("301 Moved Permanently", &*files.fields, Some(0..0))
            }
        };
        let persistence = self.service.persistence(head.persistence);
        let len = body.as_ref().map(|body| body.end - body.start);
        (self.transport).write(self.renderer.head(status, fields, len, persistence));

        self.begin(head);
        self.counters.file_requests += 1;
        self.session.persistence = persistence;
        let Some(body) = body.filter(|body| !body.is_empty() && head.method == Method::Get) else {
            return Ok(Some(self.end_reply()));
        };
        let session = &mut *self.session;
        (session.reply_len, session.remaining) = (body.end, body.end - body.start);
        (session.file, session.replying) = (file, true);
        Ok(Some(Phase::File))
    }

    pub(super) fn write_file(&mut self) -> Result<Phase, Stop> {
        let most = self.session.remaining.min(self.room()? as u64);
        let offset = self.session.reply_len - self.session.remaining;
        let (Some(files), Some(file)) = (self.files.as_deref_mut(), &self.session.file) else {
            return Err(Stop::Finished);
        };
        let len = match files.cache.read(file, offset, most) {
            Ok(Piece::Copied(bytes)) => {
                self.transport.write(bytes);
                bytes.len()
            }
            Ok(Piece::Shared(bytes)) => {
                self.transport.write_shared(&bytes);
                bytes.len()
            }
            Ok(Piece::Unreadable) => return Err(self.cut_short()),
            Err(job) => match self.transport.wait_for_job(job) {
                true => return Err(Stop::Wait(Wait::Disk)),
                false => return Err(self.cut_short()),
            },
        };
        self.session.remaining -= len as u64;
        if self.session.remaining > 0 {
            return Ok(Phase::File);
        }
        self.session.file = None;
        Ok(self.end_reply())
    }

    /// The client can tell from Content-Length that the body is incomplete.
    fn cut_short(&mut self) -> Stop {
        self.counters.file_errors += 1;
        Stop::Finished
    }
}

/// The status and fields of an answer, and the file's offsets that make its body. There are no
/// offsets if the status rules a body out.
#[inline]
fn describe<'a>(
    answer: Answer,
    file: &'a File,
    fields: &'a mut String,
) -> (&'static str, &'a str, Option<Range<u64>>) {
    let len = file.version.len;
    // A string takes any write.
    let (status, body, _) = match answer {
        Answer::Whole => return ("200 OK", &file.fields, Some(0..len)),
        Answer::PreconditionFailed => return ("412 Precondition Failed", "", Some(0..0)),
        Answer::NotModified => {
            let written = write!(fields, "ETag: {}\r\n", file.entity_tag);
            ("304 Not Modified", None, written)
        }
        Answer::RangeNotSatisfiable => {
            let written = write!(fields, "Content-Range: bytes */{len}\r\n");
            ("416 Range Not Satisfiable", Some(0..0), written)
        }
        Answer::Part(part) => {
            fields.push_str(&file.fields);
            let (first, last) = (part.start, part.end - 1);
            let written = write!(fields, "Content-Range: bytes {first}-{last}/{len}\r\n");
            ("206 Partial Content", Some(part), written)
        }
    };
    (status, fields, body)
}
