//! The responder, as a client sees it.

mod files;
mod lifetime;
mod refusals;
mod routes;
mod semantics;

use shunt_http::MIN_ROOM;
use shunt_http::loopback::{CloseState, Loopback};

const PLAINTEXT: &str = "GET /plaintext HTTP/1.1\r\nHost: a\r\n\r\n";
const CHUNKED: &str = "Transfer-Encoding: chunked\r\n";

fn request(method_and_target: &str, fields: &str, body: &str) -> String {
    format!("{method_and_target} HTTP/1.1\r\nHost: a\r\n{fields}\r\n{body}")
}

/// Sends `pieces`, reading after each.
fn deliver<'a>(capacity: usize, pieces: impl IntoIterator<Item = &'a [u8]>) -> Loopback {
    let mut client = Loopback::new(capacity);
    for piece in pieces {
        client.send(piece);
        client.read_up_to(usize::MAX);
    }
    client
}

/// The outcome of `input`, which must not depend on where it is split or on the room to write.
fn exchange(input: &str) -> Loopback {
    let input = input.as_bytes();
    let whole = deliver(1 << 16, [input]);
    let check = |split: Loopback, how: &str| {
        assert_eq!(text(&split), text(&whole), "{how}");
        assert_eq!(split.pipe.close_state, whole.pipe.close_state, "{how}");
        assert_eq!(split.responder.counters(), whole.responder.counters());
    };
    check(deliver(MIN_ROOM, input.chunks(1)), "a byte at a time");
    for at in 0..input.len().min(600) {
        let (first, second) = input.split_at(at);
        check(deliver(MIN_ROOM + at, [first, second]), "in two pieces");
    }
    whole
}

fn text(client: &Loopback) -> String {
    String::from_utf8_lossy(&client.received).into_owned()
}

/// The status and body of each reply, as a client's parser finds them. Chunks are left coded.
fn replies(client: &Loopback) -> Vec<(u16, Vec<u8>)> {
    let mut rest = &client.received[..];
    let mut replies = Vec::new();
    while !rest.is_empty() {
        let mut fields = [httparse::EMPTY_HEADER; 8];
        let mut head = httparse::Response::new(&mut fields);
        rest = &rest[head.parse(rest).unwrap().unwrap()..];
        let length = head.headers.iter().find(|f| f.name == "Content-Length");
        let length = match length {
            Some(field) => str::from_utf8(field.value).unwrap().parse().unwrap(),
            None if head.code == Some(100) => 0,
            None => rest.len(),
        };
        let (body, after) = rest.split_at(length);
        replies.push((head.code.unwrap(), body.to_vec()));
        rest = after;
    }
    replies
}

fn statuses(client: &Loopback) -> Vec<u16> {
    replies(client).iter().map(|reply| reply.0).collect()
}

fn assert_open(client: &Loopback) {
    assert_eq!(client.pipe.close_state, CloseState::Open);
    assert!(client.unread.is_empty());
}
