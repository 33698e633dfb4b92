use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

#[test]
fn plaintext_is_exact_and_its_date_follows_the_clock() {
    let mut client = Loopback::new(4096);
    for (clock, time) in [(784_111_777, "08:49:37"), (784_111_778, "08:49:38")] {
        client.responder.set_clock(clock);
        for target in ["GET /plaintext", "GET /plaintext?query"] {
            client.received.clear();
            client.send(request(target, "", "").as_bytes());
            client.read_up_to(usize::MAX);
            let expected = format!(
                "HTTP/1.1 200 OK\r\nServer: Shunt\r\nDate: Sun, 06 Nov 1994 {time} GMT\r\n\
                 Content-Type: text/plain\r\nContent-Length: 13\r\n\r\nHello, World!"
            );
            assert_eq!(text(&client), expected);
        }
    }
    assert_open(&client);
}

#[test]
fn each_target_has_its_reply_and_keeps_the_connection() {
    for (target, status, suffix) in [
        ("GET /json", 200, r#"{"message":"Hello, World!"}"#),
        ("GET /", 200, "</html>\n"),
        ("GET HTTP://b:80", 200, "</html>\n"),
        ("GET http://[::1]/plaintext?a=/b", 200, "Hello, World!"),
        ("GET /bytes/3", 200, "\r\n\r\n\0\x01\x02"),
        ("GET /bytes/0", 200, "Content-Length: 0\r\n\r\n"),
        ("GET /echo", 200, "Content-Length: 0\r\n\r\n"),
        ("OPTIONS *", 200, "Content-Length: 0\r\n\r\n"),
        ("GET /plaintext/", 404, "\n"),
        ("GET /bytes/", 404, "\n"),
        ("GET /bytes/+1", 404, "\n"),
        ("GET /bytes/18446744073709551616", 404, "\n"),
        ("DELETE /json", 405, "\n"),
    ] {
        let client = exchange(&request(target, "", ""));
        assert_eq!(statuses(&client), [status], "{target}");
        assert!(text(&client).ends_with(suffix), "{target}");
        let unrouted = client.responder.counters().unrouted;
        assert_eq!(unrouted, u64::from(status != 200));
        assert_open(&client);
    }
}

#[test]
fn head_gets_the_head_of_get() {
    for path in ["/", "/plaintext", "/json", "/bytes/5000", "/echo", "/none"] {
        let ask = |method| request(&format!("{method} {path}"), "Content-Length: 2\r\n", "hi");
        let full = text(&exchange(&ask("GET")));
        let head = &full[..full.find("\r\n\r\n").unwrap() + 4];
        let both = exchange(&(ask("HEAD") + &ask("GET")));
        assert_eq!(text(&both), format!("{head}{full}"));
    }
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let input = PLAINTEXT.repeat(70) + "\r\n\n" + &request("GET /none", "", "") + PLAINTEXT;
    let client = exchange(&input);
    let expected = [vec![200; 70], vec![404, 200]].concat();
    assert_eq!(statuses(&client), expected);
    assert_eq!(client.responder.counters().requests, 72);
    assert_open(&client);
}

#[test]
fn a_body_that_looks_like_a_request_is_not_one() {
    let length = format!("Content-Length: {0}, {0}\r\n", PLAINTEXT.len());
    let chunks = format!("{:x}\r\n{PLAINTEXT}\r\n0\r\n\r\n", PLAINTEXT.len());
    for (fields, body) in [(&*length, PLAINTEXT), (CHUNKED, &chunks)] {
        let input = request("GET /plaintext", fields, body) + &request("PUT /json", fields, body);
        let client = exchange(&input);
        assert_eq!(statuses(&client), [200, 405]);
        assert_open(&client);
    }
}

#[test]
fn chunks_are_echoed_without_extensions_or_trailers() {
    let body = "005\r\nhello\r\nA ;x=\"y\"\r\n, chunks\r\n\r\n0;z\r\nSum: 1\r\n\r\n";
    let client = exchange(&request("PATCH /echo", CHUNKED, body));
    let echoed = "chunked\r\n\r\n5\r\nhello\r\na\r\n, chunks\r\n\r\n0\r\n\r\n";
    assert!(text(&client).ends_with(echoed), "{}", text(&client));
    assert_open(&client);
}

#[test]
fn continue_comes_before_the_body_and_never_to_http_1_0() {
    let fields = "Expect: 100-Continue\r\nContent-Length: 2\r\n";
    assert_eq!(
        statuses(&exchange(&request("PUT /echo", fields, ""))),
        [100]
    );
    let whole = exchange(&request("PUT /echo", fields, "hi"));
    assert_eq!(replies(&whole), [(100, vec![]), (200, b"hi".to_vec())]);
    let old = exchange(&format!("PUT /echo HTTP/1.0\r\n{fields}\r\nhi"));
    assert_eq!(statuses(&old), [200]);
}

#[test]
fn persistence_follows_the_version_and_the_connection_field() {
    for (version, field, announced, count) in [
        ("1.1", "Host: a\r\nConnection: x, CLOSE\r\n", "close", 1),
        ("1.0", "", "close", 1),
        ("1.0", "Connection: Keep-Alive\r\n", "keep-alive", 2),
        ("1.0", "Connection: keep-alive,close\r\n", "close", 1),
    ] {
        let first = format!("GET /plaintext HTTP/{version}\r\n{field}\r\n");
        let client = exchange(&(first + PLAINTEXT));
        assert_eq!(statuses(&client), vec![200; count]);
        assert!(text(&client).contains(&format!("Connection: {announced}\r\n")));
        assert_eq!(client.pipe.close_state == CloseState::Open, count == 2);
    }
}

#[test]
fn an_echo_takes_no_more_input_than_it_has_room_for() {
    let body = pattern(100_000);
    let mut client = Loopback::new(4096);
    client.send(request("POST /echo", "Content-Length: 100000\r\n", "").as_bytes());
    client.send(&body);
    assert!(client.unread.len() > body.len() - 4096);
    client.read_up_to(usize::MAX);
    assert_eq!(replies(&client), [(200, body)]);
}

#[test]
fn the_largest_download_starts_like_any_other() {
    let mut client = Loopback::new(1 << 20);
    client.send(request(&format!("GET /bytes/{}", u64::MAX), "", "").as_bytes());
    client.read_up_to(1 << 21);
    let start = text(&client).find("551615\r\n\r\n").unwrap() + 10;
    assert!(client.received[start..] == pattern((1 << 21) - start));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9112), ..Default::default() })]

    #[test]
    fn streams_survive_any_pacing(
        asks in prop::collection::vec((0..3, 0..9000usize), 1..8),
        capacity in MIN_ROOM..6000,
        pacing in prop::collection::vec((1..3000usize, 0..3000usize), 1..10),
    ) {
        let (mut input, mut expected) = (Vec::new(), Vec::new());
        for (kind, len) in asks {
            let length = format!("Content-Length: {len}\r\n");
            let (head, body, reply) = match kind {
                0 => (PLAINTEXT.into(), vec![], b"Hello, World!".to_vec()),
                1 => (request(&format!("GET /bytes/{len}"), "", ""), vec![], pattern(len)),
                _ => (request("POST /echo", &length, ""), pattern(len), pattern(len)),
            };
            input.extend(head.bytes().chain(body));
            expected.push((200, reply));
        }
        let mut client = Loopback::new(capacity);
        let mut rest = &input[..];
        for &(send, read) in pacing.iter().cycle() {
            let Some(piece) = rest.split_off(..send) else { break };
            client.send(piece);
            client.read(read);
        }
        client.send(rest);
        client.finish();
        client.read_up_to(usize::MAX);
        prop_assert_eq!(replies(&client), expected);
        prop_assert_ne!(client.pipe.close_state, CloseState::Open);
    }
}
