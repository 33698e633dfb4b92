//! Methods, spellings of a target, and conditions.

use super::*;

fn status_of(method_and_target: &str, fields: &str) -> u16 {
    let client = exchange(&(request(method_and_target, fields, "") + PLAINTEXT));
    assert_open(&client);
    assert!(text(&client).ends_with("Hello, World!"));
    text(&client)["HTTP/1.1 ".len()..][..3].parse().unwrap()
}

#[test]
fn every_valid_host_is_served() {
    let hosts =
        "a A.Example.:8080 a: 192.0.2.1:80 [::1] [2001:db8::192.0.2.1]:80 [v1.a:b] a_b %41b";
    for host in hosts.split(' ').chain(["", "\ta:1\t "]) {
        for line in [format!("Host: {host}"), format!("hOST:{host}")] {
            let client = exchange(&format!("GET /plaintext HTTP/1.1\r\n{line}\r\n\r\n"));
            assert_eq!(statuses(&client), [200], "{line}");
        }
    }
}

#[test]
fn a_later_minor_version_is_http_1_1() {
    let client = exchange("GET /json HTTP/1.2\r\nHost: a\r\n\r\nGET /json HTTP/1.9\r\n\r\n");
    assert_eq!(statuses(&client), [200, 400]);
}

#[test]
fn a_method_that_is_not_standard_is_not_implemented_except_by_echo() {
    for (line, status) in [
        ("FOOBAR /", 501),
        ("FOOBAR /none", 501),
        ("get /json", 501),
        ("FOOBAR /echo", 200),
        ("POST /", 405),
        ("TRACE /json", 405),
        ("POST /none", 404),
        ("OPTIONS /none", 404),
    ] {
        assert_eq!(status_of(line, ""), status, "{line}");
    }
}

#[test]
fn options_and_405_list_the_methods() {
    for (line, status) in [
        ("OPTIONS /", 200),
        ("OPTIONS /bytes/9", 200),
        ("OPTIONS *", 200),
        ("PUT /json", 405),
    ] {
        let client = exchange(&format!("{line} HTTP/1.0\r\n\r\n"));
        assert_eq!(statuses(&client), [status]);
        assert!(text(&client).contains("\r\nAllow: GET, HEAD, OPTIONS\r\n"));
    }
}

#[test]
fn spellings_of_one_path_get_one_reply() {
    let reply = |target| text(&exchange(&request(&format!("GET {target}"), "", "")));
    for (normal, others) in [
        (
            "/plaintext",
            "/%70laintext /p%6caintext /./plaintext /../plaintext /a/b/c/../%2E%2e/../plaintext \
             /plaintext?q=100%&a[]={b}|c http://a/%70laintext?/json",
        ),
        ("/bytes/12", "/bytes/%31%32 /bytes/012 /bytes/3/../12"),
        ("/", "/. /json/.. /? http://a?b https://[::1]:443"),
        (
            "/none",
            "/bytes%2F12 /%2570laintext //plaintext /plaintext/. /plaintext%3F /plaintext%00 \
             /Plaintext /a/b/plaintext /bytes/1/2 /a[1]|b",
        ),
    ] {
        for other in others.split(' ') {
            assert_eq!(reply(other), reply(normal), "{other}");
        }
    }
}

#[test]
fn conditions_are_evaluated_in_order_where_the_reply_would_succeed() {
    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    for (line, fields, status) in [
        ("GET /plaintext", "If-None-Match: *", 304),
        ("HEAD /", "if-none-match:*", 304),
        ("GET /bytes/9", "If-None-Match: *", 304),
        ("PUT /echo", "If-None-Match: *", 412),
        ("GET /json", "If-None-Match: W/\"a\", \"*\"", 200),
        ("GET /json", "If-Match: *", 200),
        ("GET /json", "If-Match: \"a\"", 412),
        ("GET /json", "If-None-Match: *\r\nIf-Match: \"a\"", 412),
        ("GET /json", "If-None-Match: *\r\nIf-Match: *", 304),
        ("GET /none", "If-None-Match: *", 404),
        ("PUT /json", "If-Match: \"a\"", 405),
        ("OPTIONS /", "If-Match: \"a\"", 200),
        ("GET /", &format!("If-Modified-Since: {DATE}"), 200),
        ("GET /", &format!("If-Unmodified-Since: {DATE}"), 200),
        ("GET /", "Range: bytes=0-1\r\nIf-Range: \"a\"", 200),
    ] {
        let fields = format!("{fields}\r\n");
        assert_eq!(status_of(line, &fields), status, "{line} {fields}");
    }
}

#[test]
fn not_modified_has_a_date_but_no_body_or_length() {
    let fields = "If-None-Match: *\r\nContent-Length: 2\r\n";
    assert_eq!(
        text(&exchange(&request("GET /echo", fields, "hi"))),
        "HTTP/1.1 304 Not Modified\r\nServer: Shunt\r\nDate: Thu, 01 Jan 1970 00:00:00 GMT\r\n\r\n"
    );
}

#[test]
fn the_order_of_a_browsers_fields_does_not_matter() {
    let mut fields = [
        "Host: www.example.com\r\n",
        "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0\r\n",
        "Accept-Encoding: gzip, deflate, br, zstd\r\n",
        "Connection: keep-alive\r\n",
        "Sec-CH-UA: \"Chromium\";v=\"128\"\n",
        "X-Host: a b\r\n",
    ];
    let expected = text(&exchange(&request("GET /json", "", "")));
    for _ in 0..fields.len() {
        fields.rotate_left(1);
        let input = format!("GET /json HTTP/1.1\r\n{}\r\n", fields.concat());
        assert_eq!(text(&exchange(&input)), expected);
    }
}

#[test]
fn pipelined_requests_for_different_routes_get_their_own_replies() {
    let targets = ["/json", "/", "/none", "/bytes/3", "/plaintext"];
    let (mut input, mut expected) = (String::new(), String::new());
    for (target, count) in targets.into_iter().zip([33, 2, 3, 2, 1]) {
        let one = request(&format!("GET {target}"), "", "");
        expected += &text(&exchange(&one)).repeat(count);
        input += &one.repeat(count);
    }
    let client = exchange(&input);
    assert_eq!(text(&client), expected);
    assert_eq!(client.responder.counters().unrouted, 3);
}
