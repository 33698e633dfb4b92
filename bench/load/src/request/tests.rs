use super::*;

const HTTP1: Encoding = Encoding::Http1 { close: false };

fn encoded(method: Option<&str>, headers: &[&str], body: Option<&str>) -> Result<String, String> {
    let spec = RequestSpec {
        method: method.map(|it| parse_method(it).unwrap()),
        headers: headers.iter().map(|it| parse_header(it).unwrap()).collect(),
        body: body.map(|it| SharedBody::new(it.to_owned())),
        expectation: None,
    };
    let request = spec.encode(&"http://a".parse().unwrap(), HTTP1)?;
    let bytes = [&request.start[..], &request.long_body].concat();
    Ok(String::from_utf8(bytes).unwrap().replace("\r\n", "|"))
}

#[test]
fn urls_give_a_server_and_a_request() {
    for (text, server, target, host) in [
        ("http://192.0.2.1", ("192.0.2.1", 80), "/", "192.0.2.1"),
        ("HTTP://[::1]/a?b#c", ("::1", 80), "/a?b", "[::1]"),
        ("http://[::1]:81?b", ("::1", 81), "/?b", "[::1]:81"),
        ("https://a.test", ("a.test", 443), "/", "a.test"),
    ] {
        let url: Url = text.parse().unwrap();
        assert_eq!((&*url.host, url.port), server);
        let expected = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n");
        assert_eq!(request(&url, &[], false), expected.as_bytes());
    }
}

#[test]
fn wrong_urls_headers_and_methods_are_refused() {
    let urls = "a ftp://a http:// http://a:0 http://a:x http://::1 http://[a] http://u@a http://a/é tcp://a tcp://a:1/b";
    for text in urls.split(' ') {
        assert!(text.parse::<Url>().is_err(), "{text}");
    }
    for text in [
        "",
        "a",
        "a b: c",
        "a: b\r\nc: d",
        "a: b\n",
        "a: b\rc",
        "a: \0",
    ] {
        assert!(parse_header(text).is_err(), "{text:?}");
    }
    for text in ["", "GET /", "GET\r\n", "connect"] {
        assert!(parse_method(text).is_err(), "{text:?}");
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

#[test]
fn a_body_is_framed_once() {
    const CHUNKED: &str = "Transfer-Encoding: chunked";
    let long = "b".repeat(SHORT_BYTES + 1);
    for (method, headers, body, expected_method, rest) in [
        (None, &[][..], Some("é"), "POST", "Content-Length: 2||é"),
        (Some("put"), &[], None, "PUT", "Content-Length: 0||"),
        (Some("Purge"), &[], None, "Purge", "|"),
        (
            None,
            &["content-length: 1"],
            Some("a"),
            "POST",
            "content-length: 1||a",
        ),
        (
            None,
            &[CHUNKED],
            Some("a"),
            "POST",
            &format!("{CHUNKED}||1|a|0||"),
        ),
        (None, &[CHUNKED], None, "GET", &format!("{CHUNKED}||0||")),
        (
            None,
            &[],
            Some(&long),
            "POST",
            &format!("Content-Length: 4097||{long}"),
        ),
    ] {
        let expected = format!("{expected_method} / HTTP/1.1|Host: a|{rest}");
        assert_eq!(encoded(method, headers, body), Ok(expected));
    }
    for headers in [
        &["Content-Length: 2"][..],
        &["Transfer-Encoding: gzip"],
        &[CHUNKED, "Content-Length: 1"],
    ] {
        assert!(encoded(None, headers, Some("a")).is_err(), "{headers:?}");
    }
}

#[test]
fn requests_share_a_chunked_body() {
    let spec = RequestSpec {
        headers: vec!["Transfer-Encoding: chunked".into()],
        body: Some(SharedBody::new(vec![0; 2 * SHORT_BYTES])),
        ..RequestSpec::default()
    };
    let url = Url::new(([192, 0, 2, 1], 80).into(), "/");
    let [one, other] = [spec.clone(), spec].map(|it| it.encode(&url, HTTP1).unwrap());
    assert_eq!(one.long_body.as_ptr(), other.long_body.as_ptr());
}
