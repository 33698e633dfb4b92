use shunt_http::{MAX_FIELDS, MAX_HEAD_BYTES};

use super::*;

/// The request gets `status` and a close, and the one behind it is never answered.
fn assert_refused(input: &str, status: u16) {
    let client = exchange(&format!("{PLAINTEXT}{input}{PLAINTEXT}"));
    assert_eq!(statuses(&client), [200, status], "{input:?}");
    assert!(text(&client).contains("Connection: close\r\n"));
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
    assert!(client.unread.is_empty());
    let counters = client.responder.counters();
    let oversized = u64::from(matches!(status, 414 | 431));
    assert_eq!(counters.oversized, oversized);
    assert_eq!(counters.malformed, 1 - oversized);
}

#[test]
fn bad_request_lines() {
    for (line, status) in [
        ("GET /", 400),
        ("GET  / HTTP/1.1", 400),
        (" GET / HTTP/1.1", 400),
        ("GET /a b HTTP/1.1", 400),
        ("GET / HTTP/1.1 ", 400),
        ("GET / http/1.1", 400),
        ("GET / HTTP/1.11", 400),
        ("GET /\0 HTTP/1.1", 400),
        ("G(T / HTTP/1.1", 400),
        ("\rGET / HTTP/1.1", 400),
        ("GET plaintext HTTP/1.1", 400),
        ("GET * HTTP/1.1", 400),
        ("GET http:///json HTTP/1.1", 400),
        ("GET http://user@a/json HTTP/1.1", 400),
        ("GET http://a:x/json HTTP/1.1", 400),
        ("GET http://:80/json HTTP/1.1", 400),
        ("GET http://[a]/json HTTP/1.1", 400),
        ("GET http://a/% HTTP/1.1", 400),
        ("GET ftp://a/json HTTP/1.1", 400),
        ("GET /%7 HTTP/1.1", 400),
        ("GET /%zzjson HTTP/1.1", 400),
        ("GET /json#a HTTP/1.1", 400),
        ("GET /json?a#b HTTP/1.1", 400),
        ("GET /<a> HTTP/1.1", 400),
        ("GET /a\\b HTTP/1.1", 400),
        ("GET /\u{e9} HTTP/1.1", 400),
        ("GET ?a HTTP/1.1", 400),
        ("GET  HTTP/1.1", 400),
        ("GET / HTTP/0.9", 505),
        ("CONNECT a:443 HTTP/1.1", 501),
        ("GET / HTTP/2.0", 505),
        ("PRI * HTTP/2.0", 505),
    ] {
        assert_refused(&format!("{line}\r\nHost: a\r\n\r\n"), status);
    }
}

#[test]
fn bad_hosts() {
    for host in [
        "",
        "Host: a\r\nhost: a\r\n",
        "Host: a b\r\n",
        "Host: a/\r\n",
    ] {
        assert_refused(&format!("GET /plaintext HTTP/1.1\r\n{host}\r\n"), 400);
    }
    for host in
        "t:x a:1:2 a:-1 :80 ::1 [::1 [::1]x [] [a] [1.2.3.4] [v.a] a] a% a%4x u@a".split(' ')
    {
        for version in ["1.1", "1.0"] {
            let input = format!("GET /plaintext HTTP/{version}\r\nHost: {host}\r\n\r\n");
            assert_refused(&input, 400);
        }
    }
}

#[test]
fn bad_or_ambiguous_fields() {
    for (fields, status) in [
        ("Name : value", 400),
        (": value", 400),
        ("No colon", 400),
        ("A: b\r\n folded", 400),
        ("A: b\rc", 400),
        ("A: b\0", 400),
        ("Content-Length:", 400),
        ("Content-Length: +1", 400),
        ("Content-Length: 0x1", 400),
        ("Content-Length: 1 1", 400),
        ("Content-Length: 1,", 400),
        ("Content-Length: 1, 2", 400),
        ("Content-Length: 0\r\nContent-Length: 1", 400),
        ("Content-Length: 18446744073709551616", 400),
        ("Content-Length: 0\r\nTransfer-Encoding: chunked", 400),
        ("Transfer-Encoding:", 400),
        ("Transfer-Encoding: gzip", 400),
        ("Transfer-Encoding: chunked, gzip", 400),
        (
            "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
            400,
        ),
        ("Transfer-Encoding: gzip, chunked", 501),
        ("Expect: miracles", 417),
    ] {
        let fields = format!("{fields}\r\n");
        assert_refused(&request("GET /plaintext", &fields, ""), status);
    }
    assert_refused(
        &format!("PUT /echo HTTP/1.0\r\n{CHUNKED}\r\n0\r\n\r\n"),
        400,
    );
}

#[test]
fn bad_chunks() {
    for body in [
        "\r\n",
        "g\r\n",
        "-1\r\n",
        "0x1\r\na\r\n",
        " 1\r\na\r\n",
        "1 \r\na\r\n",
        "1\na\r\n",
        "1;a\rb\r\na\r\n",
        "1\r\nab\r\n",
        "1\r\na\n",
        "10000000000000000\r\n",
        "0\r\nno colon\r\n",
    ] {
        let body = format!("{body}0\r\n\r\n");
        assert_refused(&request("GET /json", CHUNKED, &body), 400);
    }
    assert_refused(&request("PUT /echo", CHUNKED, "g\r\n"), 400);
}

#[test]
fn a_bad_chunk_in_an_echo_leaves_the_reply_unfinished() {
    let client = exchange(&request("PUT /echo", CHUNKED, "1\r\na\r\n0\r\nbad\r\n\r\n"));
    assert_eq!(replies(&client), [(200, b"1\r\na\r\n".to_vec())]);
    assert_eq!(client.pipe.close_state, CloseState::ShutDown);
}

#[test]
fn sizes_are_limited() {
    let long = "a".repeat(MAX_HEAD_BYTES);
    let spare = MAX_HEAD_BYTES - request("GET /", "A: \r\n", "").len();
    let padded = |len| request("GET /", &format!("A: {}\r\n", &long[..len]), "");
    assert_eq!(statuses(&exchange(&padded(spare))), [200]);
    assert_refused(&padded(spare + 1), 431);
    assert_refused(&request(&format!("GET /{long}"), "", ""), 414);
    assert_refused(&request("GET /", &"A: b\r\n".repeat(MAX_FIELDS), ""), 431);
    assert_refused(&request("GET /", CHUNKED, &format!("1;{long}\r\n")), 431);
    let trailers = format!("0\r\n{}\r\n", "A: b\r\n".repeat(MAX_HEAD_BYTES / 6 + 1));
    assert_refused(&request("GET /", CHUNKED, &trailers), 431);
}

#[test]
fn a_refused_head_request_gets_no_body() {
    let client = exchange("HEAD / HTTP/1.1\r\n\r\n");
    assert!(text(&client).starts_with("HTTP/1.1 400 "));
    assert!(text(&client).ends_with("\r\n\r\n"));
}
