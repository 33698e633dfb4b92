//! The frames that a server sends.

use std::time::Instant;

use super::frame::{self, Frame, Oversized};
use super::{MAX_STREAM_ID, Multiplexer, StreamEnd, StreamOutcome};
use crate::counters::Failure;
use crate::mix::Mix;
use crate::response::{HEAD_TOO_LONG, MAX_HEAD_BYTES, Malformed};

/// A window is topped up once this much of it has been used.
const WINDOW_STEP: u32 = 1 << 20;
const MAX_WINDOW: i64 = i32::MAX as i64;
/// A server that makes us queue more than this is sending frames without reading ours.
const MAX_OUTPUT_BYTES: usize = 4 << 20;

const NOT_HTTP2: Malformed =
    Malformed("the server did not answer in HTTP/2: check the port, or leave out --http2");
const BAD_FRAME: Malformed = Malformed("an HTTP/2 frame has the wrong size or is out of place");
const BAD_BLOCK: Malformed = Malformed("an HTTP/2 field block cannot be decoded");
const BAD_WINDOW: Malformed = Malformed("an HTTP/2 flow-control window is over 2^31 - 1");
const NOT_READING: Malformed = Malformed("the server sends HTTP/2 frames, but does not read");

impl Multiplexer {
    /// Takes the whole frames off `input`. After an error the connection is of no more use.
    pub fn receive(
        &mut self,
        input: &mut &[u8],
        mix: &Mix,
        now: Instant,
        ends: &mut Vec<StreamEnd>,
    ) -> Result<(), Malformed> {
        self.last_frame = now;
        loop {
            let frame = match (Frame::take(input), self.has_settings) {
                (Ok(None), _) => return Ok(()),
                (Ok(Some(frame)), true) => frame,
                (Ok(Some(frame)), false) if frame.kind == frame::SETTINGS => frame,
                (Err(Oversized), true) => return Err(BAD_FRAME),
                (_, false) => return Err(NOT_HTTP2),
            };
            if self.partial_block.is_some() != (frame.kind == frame::CONTINUATION) {
                return Err(BAD_FRAME);
            }
            let queued = self.output.len();
            match frame.kind {
                frame::DATA => self.data(frame, mix, ends)?,
                frame::HEADERS | frame::CONTINUATION => self.fragment(frame, mix, ends)?,
                _ => self.control(frame, ends)?,
            }
            if self.output.len() > queued.max(MAX_OUTPUT_BYTES) {
                return Err(NOT_READING);
            }
        }
    }

    #[inline]
    fn data(
        &mut self,
        frame: Frame,
        mix: &Mix,
        ends: &mut Vec<StreamEnd>,
    ) -> Result<(), Malformed> {
        let content = frame.content().ok_or(BAD_FRAME)?;
        // RFC 9113 §6.9: the frames of a stream that we have reset count too.
        consume(&mut self.consumed, frame, 0, &mut self.output);
        let Some(index) = self.index_of(frame.stream) else {
            return Ok(());
        };
        let stream = &mut self.streams[index];
        if stream.status.is_none() {
            self.cancel(index, StreamOutcome::Failed(Failure::Malformed), ends);
            return Ok(());
        }
        stream.progress = self.last_frame;
        stream.received += content.len() as u64;
        mix.at(stream.burst.first).scan(&mut stream.search, content);
        if frame.has(frame::END_STREAM) {
            self.complete(index, mix, ends);
        } else {
            consume(&mut stream.consumed, frame, stream.id, &mut self.output);
        }
        Ok(())
    }

    #[inline]
    fn fragment(
        &mut self,
        frame: Frame,
        mix: &Mix,
        ends: &mut Vec<StreamEnd>,
    ) -> Result<(), Malformed> {
        let (id, flags, block) = match self.partial_block.take() {
            Some((id, ..)) if id != frame.stream => return Err(BAD_FRAME),
            Some((id, flags, mut block)) => {
                block.extend_from_slice(frame.payload);
                (id, flags, block)
            }
            None => {
                let content = frame.content().ok_or(BAD_FRAME)?;
                if frame.has(frame::END_HEADERS) {
                    return self.fields(frame.stream, frame.flags, content, mix, ends);
                }
                (frame.stream, frame.flags, content.to_vec())
            }
        };
        if block.len() > MAX_HEAD_BYTES {
            return Err(HEAD_TOO_LONG);
        }
        if frame.has(frame::END_HEADERS) {
            return self.fields(id, flags, &block, mix, ends);
        }
        self.partial_block = Some((id, flags, block));
        Ok(())
    }

    #[inline]
    fn fields(
        &mut self,
        id: u32,
        flags: u8,
        block: &[u8],
        mix: &Mix,
        ends: &mut Vec<StreamEnd>,
    ) -> Result<(), Malformed> {
        // The block changes the table even if its stream is gone.
        let fields = self.decoder.decode(block).ok_or(BAD_BLOCK)?;
        let Some(index) = self.index_of(id) else {
            return Ok(());
        };
        let (stream, is_end) = (&mut self.streams[index], flags & frame::END_STREAM != 0);
        stream.progress = self.last_frame;
        match (stream.status, fields.status, is_end) {
            (None, Some(100..200), false) | (Some(_), None, true) => {}
            (None, Some(status @ 200..1000), _) => {
                let has_body = !mix.at(stream.burst.first).is_head && !matches!(status, 204 | 304);
                stream.status = Some(status as u16);
                stream.content_length = fields.content_length.filter(|_| has_body);
            }
            _ => {
                self.cancel(index, StreamOutcome::Failed(Failure::Malformed), ends);
                return Ok(());
            }
        }
        if is_end {
            self.complete(index, mix, ends);
        }
        Ok(())
    }

    #[inline]
    fn complete(&mut self, index: usize, mix: &Mix, ends: &mut Vec<StreamEnd>) {
        let stream = &self.streams[index];
        let outcome = match stream.status {
            Some(status) if stream.content_length.is_none_or(|it| it == stream.received) => {
                let request = mix.at(stream.burst.first);
                StreamOutcome::Replied(status, request.check(Some(status), stream.search))
            }
            _ => StreamOutcome::Failed(Failure::Length),
        };
        if stream.unsent > 0 {
            self.cancel(index, outcome, ends);
        } else {
            self.end(index, outcome, ends);
        }
    }

    fn control(&mut self, frame: Frame, ends: &mut Vec<StreamEnd>) -> Result<(), Malformed> {
        let word = |index| frame.word(index).ok_or(BAD_FRAME);
        match frame.kind {
            frame::SETTINGS | frame::PING if frame.has(frame::ACK) => {}
            frame::SETTINGS => self.settings(frame.payload)?,
            frame::PING => frame::put(&mut self.output, frame::PING, frame::ACK, 0, frame.payload),
            frame::WINDOW_UPDATE => {
                let window = match (frame.stream, self.index_of(frame.stream)) {
                    (0, _) => &mut self.send_window,
                    (_, Some(index)) => &mut self.streams[index].send_window,
                    (_, None) => return Ok(()),
                };
                widen(window, (word(0)? & i32::MAX as u32).into())?;
            }
            frame::RST_STREAM => {
                let code = word(0)?;
                if let Some(index) = self.index_of(frame.stream) {
                    let outcome = match (code, self.streams[index].status) {
                        (frame::REFUSED_STREAM, None) => StreamOutcome::Refused,
                        _ => StreamOutcome::Reset(frame::error_name(code)),
                    };
                    self.end(index, outcome, ends);
                }
            }
            frame::GOAWAY => self.goaway(word(0)? & MAX_STREAM_ID, word(1)?, ends),
            frame::PUSH_PROMISE => return Err(BAD_FRAME),
            // RFC 9113 §5.5: other kinds are ignored.
            _ => {}
        }
        Ok(())
    }

    fn settings(&mut self, payload: &[u8]) -> Result<(), Malformed> {
        let (settings, []) = payload.as_chunks::<6>() else {
            return Err(BAD_FRAME);
        };
        let mut initial = self.initial_send_window;
        for &[high, low, value @ ..] in settings {
            let value = u32::from_be_bytes(value);
            match u16::from_be_bytes([high, low]) {
                frame::HEADER_TABLE_SIZE => self.must_resize_table = true,
                frame::MAX_CONCURRENT_STREAMS => self.allowed_streams = value,
                frame::INITIAL_WINDOW_SIZE => initial = value.into(),
                _ => {}
            }
        }
        // RFC 9113 §6.9.2: open streams follow, even to below zero.
        let change = initial - self.initial_send_window;
        widen(&mut self.initial_send_window, change)?;
        (self.streams.iter_mut()).try_for_each(|it| widen(&mut it.send_window, change))?;
        frame::put(&mut self.output, frame::SETTINGS, frame::ACK, 0, &[]);
        self.has_settings = true;
        Ok(())
    }

    fn goaway(&mut self, last_processed: u32, code: u32, ends: &mut Vec<StreamEnd>) {
        self.is_closing = true;
        self.goaway_error = (code != frame::NO_ERROR).then(|| frame::error_name(code));
        let outcome = match (last_processed, code) {
            (1.., frame::NO_ERROR) => StreamOutcome::Unprocessed,
            _ => StreamOutcome::Refused,
        };
        let first = self.streams.partition_point(|it| it.id <= last_processed);
        ends.extend(self.streams.drain(first..).map(|it| (it.burst, outcome)));
        self.uploads.retain(|id| *id <= last_processed);
    }
}

/// Counts a DATA frame against the receive window of `stream`, which is 0 for the connection's.
#[inline]
fn consume(consumed: &mut u32, frame: Frame, stream: u32, output: &mut Vec<u8>) {
    *consumed += frame.payload.len() as u32;
    if *consumed >= WINDOW_STEP {
        let increment = std::mem::take(consumed).to_be_bytes();
        frame::put(output, frame::WINDOW_UPDATE, 0, stream, &increment);
    }
}

fn widen(window: &mut i64, change: i64) -> Result<(), Malformed> {
    *window += change;
    (*window <= MAX_WINDOW).then_some(()).ok_or(BAD_WINDOW)
}
