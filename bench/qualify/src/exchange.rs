//! The traffic of every check and measurement. It does no I/O, so both servers run the same code.
//!
//! A request is a header and a body, and its reply is a body. Bodies are stretches of one
//! pseudo-random pattern, and the receiver compares every byte.

use std::sync::LazyLock;

use shunt::{Bytes, Connection};

const HEADER_LEN: usize = 16;
/// A prime, so that data which is misplaced by whole frames or pages does not match.
const PERIOD: usize = 262_139;
/// Shorter bodies are cheaper to copy than to share.
const SHARED_FROM: usize = 4096;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    // The constants of Knuth's MMIX. Both machines must compute the same bytes, in any version.
    let next = |state: &u64| {
        Some(
            state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1),
        )
    };
    let states = std::iter::successors(Some(1), next).skip(1).take(PERIOD);
    states.map(|state| (state >> 56) as u8).collect()
});

#[derive(Debug, PartialEq, Eq)]
pub struct WrongBytes;

/// The lengths of the two bodies.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub upload: u32,
    pub download: u32,
    /// The server closes the connection after its reply.
    pub close: bool,
}

impl Exchange {
    /// About the sizes of `GET /plaintext` and its reply.
    pub const SMALL: Self = Self::new(48, 128);

    pub const fn new(upload: u32, download: u32) -> Self {
        Self {
            upload,
            download,
            close: false,
        }
    }

    /// The header, the body to send and the body to expect. Both start at a random place in the
    /// pattern, so that the bytes of another exchange do not match.
    pub fn begin(self) -> ([u8; HEADER_LEN], Body, Body) {
        let start = fastrand::u32(..);
        let words = [self.upload, self.download, self.close.into(), start];
        let mut header = [0; HEADER_LEN];
        header.copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        let (upload, download) = self.bodies(start);
        (header, upload, download)
    }

    fn bodies(self, start: u32) -> (Body, Body) {
        let body = |start: u32, len: u32| Body {
            position: start as usize % PERIOD,
            left: len as usize,
        };
        (body(start, self.upload), body(!start, self.download))
    }
}

/// What remains of a body.
#[derive(Default)]
pub struct Body {
    position: usize,
    left: usize,
}

impl Body {
    pub fn is_done(&self) -> bool {
        self.left == 0
    }

    pub fn next_bytes(&self) -> &'static [u8] {
        &PATTERN[self.position..PERIOD.min(self.position + self.left)]
    }

    pub fn advance(&mut self, len: usize) {
        self.position = (self.position + len) % PERIOD;
        self.left -= len;
    }

    pub fn verify(&mut self, mut bytes: &[u8]) -> Result<(), WrongBytes> {
        while !bytes.is_empty() {
            let expected = self.next_bytes();
            let len = expected.len().min(bytes.len());
            if len == 0 || bytes[..len] != expected[..len] {
                return Err(WrongBytes);
            }
            self.advance(len);
            bytes = &bytes[len..];
        }
        Ok(())
    }

    /// Queues as much as there is room for.
    pub fn send_on(&mut self, connection: &mut Connection<'_>) {
        while !self.is_done() {
            let bytes = self.next_bytes();
            let sent = match bytes.len() {
                SHARED_FROM.. => connection.send_shared(&Bytes::from_static(bytes)),
                _ => connection.send(bytes),
            };
            self.advance(sent);
            if sent < bytes.len() {
                break;
            }
        }
    }
}

/// The server's side of a connection. A client waits for each reply before its next request.
#[derive(Default)]
pub struct Responder {
    header: [u8; HEADER_LEN],
    header_len: usize,
    upload: Body,
    download: Body,
    close: bool,
}

impl Responder {
    pub fn receive(&mut self, mut bytes: &[u8]) -> Result<(), WrongBytes> {
        if self.upload.is_done() {
            let len = bytes.len().min(HEADER_LEN - self.header_len);
            self.header[self.header_len..][..len].copy_from_slice(&bytes[..len]);
            (self.header_len, bytes) = (self.header_len + len, &bytes[len..]);
        }
        if self.header_len == HEADER_LEN {
            let (words, _) = self.header.as_chunks();
            let [upload, download, close, start] =
                std::array::from_fn(|index| u32::from_be_bytes(words[index]));
            (self.upload, self.download) = Exchange::new(upload, download).bodies(start);
            (self.header_len, self.close) = (0, close != 0);
        }
        self.upload.verify(bytes)
    }

    /// The reply, once the whole request has come.
    pub fn reply(&mut self) -> Option<&mut Body> {
        self.upload.is_done().then_some(&mut self.download)
    }

    pub fn should_close(&self) -> bool {
        self.close && self.upload.is_done() && self.download.is_done()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_of(body: &mut Body) -> Vec<u8> {
        let mut all = Vec::new();
        while let bytes @ [_, ..] = body.next_bytes() {
            all.extend(bytes);
            body.advance(bytes.len());
        }
        all
    }

    #[test]
    fn any_cut_of_a_request_gets_its_reply_and_any_wrong_byte_is_found() {
        let (header, mut upload, mut download) = Exchange::new(300_000, 300_000).begin();
        let request = [&header[..], &bytes_of(&mut upload)].concat();
        let reply = bytes_of(&mut download);
        let mut responder = Responder::default();
        for size in [1, 7, 1448, request.len()] {
            (request.chunks(size)).for_each(|piece| responder.receive(piece).unwrap());
            assert!(bytes_of(responder.reply().unwrap()) == reply);
        }
        for at in [HEADER_LEN, 150_000, request.len() - 1] {
            let mut damaged = request.clone();
            damaged[at] ^= 1;
            assert_eq!(Responder::default().receive(&damaged), Err(WrongBytes));
        }
        let too_long = [&request[..], &[0]].concat();
        assert_eq!(Responder::default().receive(&too_long), Err(WrongBytes));
    }
}
