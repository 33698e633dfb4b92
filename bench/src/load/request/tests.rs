use super::*;

#[test]
fn urls_give_an_address_and_a_request() {
    for (text, address, target, host) in [
        ("http://192.0.2.1", "192.0.2.1:80", "/", "192.0.2.1"),
        ("HTTP://[::1]/a?b#c", "[::1]:80", "/a?b", "[::1]"),
        ("http://[::1]:81?b", "[::1]:81", "/?b", "[::1]:81"),
    ] {
        let url: Url = text.parse().unwrap();
        assert_eq!(url.resolve().unwrap().to_string(), address);
        let expected = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n");
        assert_eq!(request(&url, &[], false), expected.as_bytes());
    }
}

#[test]
fn wrong_urls_and_headers_are_refused() {
    let urls = "a https://a http:// http://a:0 http://a:x http://::1 http://u@a http://a/é";
    for text in urls.split(' ') {
        assert!(text.parse::<Url>().is_err(), "{text}");
    }
    for text in ["", "a", "a b: c", "a: b\r\nc: d", "a: b\r\n"] {
        assert!(parse_header(text).is_err(), "{text:?}");
    }
}

#[test]
fn a_host_header_replaces_the_urls() {
    let headers = [parse_header("host: b").unwrap()];
    assert_eq!(
        request(&"http://a".parse().unwrap(), &headers, true),
        b"GET / HTTP/1.1\r\nhost: b\r\nConnection: close\r\n\r\n"
    );
}
