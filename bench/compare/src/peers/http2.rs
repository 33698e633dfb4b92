//! The least HTTP/2 server that a load generator can be measured against.
//!
//! It answers each HEADERS frame without decoding it. It ignores flow control, because both
//! generators offer windows far above what a run's replies use.

use std::io;

use shunt::{Builder, Connection, Handler};
use shunt_load::hpack;
use shunt_load::http2::frame::{self, Frame};

use super::{HTTP_PORT, announce_ready};

const BODY: &str = "Hello, World!";

struct Http2Responder {
    fields: Vec<u8>,
    output: Vec<u8>,
}

impl Handler for Http2Responder {
    /// Whether the client's preface has been read.
    type State = bool;

    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        has_preface: &mut bool,
        bytes: &[u8],
    ) -> usize {
        let (mut input, output) = (bytes, &mut self.output);
        output.clear();
        if !*has_preface {
            let Some(rest) = input.strip_prefix(frame::PREFACE) else {
                return 0;
            };
            (input, *has_preface) = (rest, true);
            frame::put(output, frame::SETTINGS, 0, 0, &[]);
        }
        while let Ok(Some(received)) = Frame::take(&mut input) {
            let id = received.stream;
            match received.kind {
                frame::HEADERS => {
                    frame::put(output, frame::HEADERS, frame::END_HEADERS, id, &self.fields);
                    frame::put(output, frame::DATA, frame::END_STREAM, id, BODY.as_bytes());
                }
                frame::SETTINGS if !received.has(frame::ACK) => {
                    frame::put(output, frame::SETTINGS, frame::ACK, 0, &[]);
                }
                _ => {}
            }
        }
        if connection.send(output) < output.len() {
            connection.abort();
        }
        bytes.len() - input.len()
    }
}

pub fn serve(builder: Builder) -> io::Result<()> {
    let stack = builder.listen(HTTP_PORT).start(|_| {
        let (mut fields, output) = (Vec::new(), Vec::new());
        hpack::encode(&mut fields, ":status", "200");
        hpack::encode(&mut fields, "content-type", "text/plain");
        hpack::encode(&mut fields, "content-length", &BODY.len().to_string());
        Http2Responder { fields, output }
    })?;
    announce_ready();
    stack.wait()
}
