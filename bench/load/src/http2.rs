//! The client's side of an HTTP/2 connection (RFC 9113), with no I/O: requests and the server's
//! bytes go in, and frames and the ends of streams come out.
//!
//! Each request that is started ends exactly once, as a [`StreamEnd`].

pub mod frame;
mod receive;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::counters::Failure;
use crate::hpack;
use crate::mix::{Burst, Mix};
use crate::needle::Search;

const DEFAULT_WINDOW: u32 = 65_535;
/// So large that the generator's windows never hold the server back.
const RECEIVE_WINDOW: u32 = 1 << 30;
/// With this much unsent, no more requests or bodies are queued.
const OUTPUT_HIGH_WATER: usize = 64 << 10;
const MAX_STREAM_ID: u32 = i32::MAX as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamOutcome {
    /// The status, and whether the reply was a good one.
    Replied(u16, Result<(), Failure>),
    Failed(Failure),
    /// By RST_STREAM, with the name of its error code.
    Reset(&'static str),
    /// The server has not acted on the request (RFC 9113 §8.7), and has turned it down.
    Refused,
    /// The server has not acted on the request, because it is closing the connection after others.
    Unprocessed,
}

pub type StreamEnd = (Burst, StreamOutcome);

struct Stream {
    id: u32,
    burst: Burst,
    /// When the request or its reply last advanced.
    progress: Instant,
    send_window: i64,
    /// The bytes of the request's body that have yet to be framed.
    unsent: usize,
    /// `None` until the final head has come.
    status: Option<u16>,
    content_length: Option<u64>,
    received: u64,
    /// Flow-controlled bytes since the last WINDOW_UPDATE.
    consumed: u32,
    search: Search,
}

pub struct Multiplexer {
    /// In the order of their ids.
    streams: VecDeque<Stream>,
    /// The ids of streams with a body to send, which take turns.
    uploads: VecDeque<u32>,
    output: Vec<u8>,
    next_id: u32,
    wanted_streams: u32,
    /// The server's SETTINGS_MAX_CONCURRENT_STREAMS.
    pub allowed_streams: u32,
    pub has_settings: bool,
    /// No more streams are started.
    pub is_closing: bool,
    /// The error code of the server's GOAWAY, unless that was NO_ERROR.
    pub goaway_error: Option<&'static str>,
    send_window: i64,
    initial_send_window: i64,
    consumed: u32,
    decoder: hpack::Decoder,
    /// A field block that CONTINUATION frames will complete: its stream, flags and bytes so far.
    partial_block: Option<(u32, u8, Vec<u8>)>,
    /// RFC 7541 §4.2: after the server has set the table's size, the next block must confirm it.
    must_resize_table: bool,
    last_frame: Instant,
}

impl Multiplexer {
    pub fn new(streams: u16, now: Instant) -> Self {
        let mut output = frame::PREFACE.to_vec();
        let settings = [
            (frame::ENABLE_PUSH, 0),
            (frame::INITIAL_WINDOW_SIZE, RECEIVE_WINDOW),
        ]
        .map(|(name, value)| [&name.to_be_bytes()[..], &value.to_be_bytes()].concat());
        frame::put(&mut output, frame::SETTINGS, 0, 0, &settings.concat());
        let increment = (RECEIVE_WINDOW - DEFAULT_WINDOW).to_be_bytes();
        frame::put(&mut output, frame::WINDOW_UPDATE, 0, 0, &increment);
        Self {
            streams: VecDeque::new(),
            uploads: VecDeque::new(),
            output,
            next_id: 1,
            wanted_streams: streams.into(),
            allowed_streams: u32::MAX,
            has_settings: false,
            is_closing: false,
            goaway_error: None,
            send_window: DEFAULT_WINDOW.into(),
            initial_send_window: DEFAULT_WINDOW.into(),
            consumed: 0,
            decoder: hpack::Decoder::default(),
            partial_block: None,
            must_resize_table: false,
            last_frame: now,
        }
    }

    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty()
    }

    /// Requests wait for the server's SETTINGS, so that none is refused for exceeding its limit.
    #[inline]
    pub fn can_start(&self) -> bool {
        self.streams.len() < self.wanted_streams.min(self.allowed_streams) as usize
            && self.has_settings
            && !self.is_closing
            && self.output.len() < OUTPUT_HIGH_WATER
    }

    /// `burst` is one request.
    #[inline]
    pub fn start(&mut self, burst: Burst, mix: &Mix, now: Instant) {
        let (request, id) = (mix.at(burst.first), self.next_id);
        let unsent = request.long_body.len();
        let flags = if unsent == 0 { frame::END_STREAM } else { 0 };
        if std::mem::take(&mut self.must_resize_table) {
            self.put_block(
                id,
                flags,
                &[&[hpack::EMPTY_TABLE], &request.start[..]].concat(),
            );
        } else {
            self.put_block(id, flags, &request.start);
        }
        if unsent > 0 {
            self.uploads.push_back(id);
        }
        self.streams.push_back(Stream {
            id,
            burst,
            progress: now,
            send_window: self.initial_send_window,
            unsent,
            status: None,
            content_length: None,
            received: 0,
            consumed: 0,
            search: Search::default(),
        });
        self.next_id += 2;
        self.is_closing |= self.next_id > MAX_STREAM_ID;
    }

    #[inline]
    fn put_block(&mut self, id: u32, mut flags: u8, mut block: &[u8]) {
        let mut kind = frame::HEADERS;
        while block.len() > frame::MAX_PAYLOAD {
            let (piece, rest) = block.split_at(frame::MAX_PAYLOAD);
            frame::put(&mut self.output, kind, flags, id, piece);
            (kind, flags, block) = (frame::CONTINUATION, 0, rest);
        }
        frame::put(
            &mut self.output,
            kind,
            flags | frame::END_HEADERS,
            id,
            block,
        );
    }

    /// Offers frames to `send`, which returns how many bytes it took, until it takes none.
    #[inline]
    pub fn flush(&mut self, mix: &Mix, now: Instant, mut send: impl FnMut(&[u8]) -> usize) {
        loop {
            self.frame_bodies(mix, now);
            if self.output.is_empty() {
                return;
            }
            match send(&self.output) {
                0 => return,
                taken => drop(self.output.drain(..taken)),
            }
        }
    }

    fn frame_bodies(&mut self, mix: &Mix, now: Instant) {
        let mut blocked = 0;
        while blocked < self.uploads.len()
            && self.send_window > 0
            && self.output.len() < OUTPUT_HIGH_WATER
            && let Some(id) = self.uploads.pop_front()
            && let Some(index) = self.index_of(id)
        {
            let stream = &mut self.streams[index];
            let window = self.send_window.min(stream.send_window).max(0) as usize;
            let len = stream.unsent.min(window).min(frame::MAX_PAYLOAD);
            blocked = if len == 0 { blocked + 1 } else { 0 };
            if len > 0 {
                let body = &mix.at(stream.burst.first).long_body;
                let piece = &body[body.len() - stream.unsent..][..len];
                (stream.unsent, stream.progress) = (stream.unsent - len, now);
                stream.send_window -= len as i64;
                self.send_window -= len as i64;
                let flags = if stream.unsent == 0 {
                    frame::END_STREAM
                } else {
                    0
                };
                frame::put(&mut self.output, frame::DATA, flags, id, piece);
            }
            if stream.unsent > 0 {
                self.uploads.push_back(id);
            }
        }
    }

    #[inline]
    fn index_of(&self, id: u32) -> Option<usize> {
        if self.streams.front()?.id == id {
            return Some(0);
        }
        self.streams.binary_search_by_key(&id, |it| it.id).ok()
    }

    #[inline]
    fn end(&mut self, index: usize, outcome: StreamOutcome, ends: &mut Vec<StreamEnd>) {
        if let Some(stream) = self.streams.remove(index) {
            if stream.unsent > 0 {
                self.uploads.retain(|id| *id != stream.id);
            }
            ends.push((stream.burst, outcome));
        }
    }

    /// Ends a stream that is still open for the server.
    fn cancel(&mut self, index: usize, outcome: StreamOutcome, ends: &mut Vec<StreamEnd>) {
        let (id, code) = (self.streams[index].id, frame::CANCEL.to_be_bytes());
        frame::put(&mut self.output, frame::RST_STREAM, 0, id, &code);
        self.end(index, outcome, ends);
    }

    /// Fails the streams that have not advanced for `timeout`. Returns when the next one would fail.
    pub fn expire(
        &mut self,
        now: Instant,
        timeout: Duration,
        ends: &mut Vec<StreamEnd>,
    ) -> Option<Instant> {
        for index in (0..self.streams.len()).rev() {
            if self.streams[index].progress + timeout <= now {
                self.cancel(index, StreamOutcome::Failed(Failure::Timeout), ends);
                // If nothing at all has come, the connection may be dead.
                self.is_closing |= self.last_frame + timeout <= now;
            }
        }
        self.streams.iter().map(|it| it.progress + timeout).min()
    }

    /// Fails every stream, because the connection is over.
    pub fn fail_all(&mut self, why: Failure, ends: &mut Vec<StreamEnd>) {
        self.is_closing = true;
        self.uploads.clear();
        ends.extend(self.streams.drain(..).map(|stream| {
            let is_cut_short = why == Failure::Closed && stream.status.is_some();
            let why = if is_cut_short { Failure::Length } else { why };
            (stream.burst, StreamOutcome::Failed(why))
        }));
    }
}

#[cfg(test)]
mod tests;
