use std::fs;

use tempfile::TempDir;

use super::*;

const HTTP1: Encoding = Encoding::Http1 { close: false };
const SAMPLE: &str = "\
# A shop
70% /?q=1#top   # the front page

2.5 post http://A.test:80/cart HTTP/1.1
    Content-Type: application/json
    X-Who:café
    > {\"a\":
    >   1}
PUT /picture
Accept: image/*
@ my picture.bin
  HEAD /
";

/// Each request with its weight, and with `|` for CRLF.
fn requests_in(
    bytes: &[u8],
    url: Option<&str>,
    defaults: &RequestSpec,
) -> Result<Vec<String>, String> {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("mix");
    fs::write(&path, bytes).unwrap();
    fs::write(directory.path().join("my picture.bin"), "\r\nraw").unwrap();
    let url = url.map(|url| url.parse().unwrap());
    let (_, requests) = read(&path, url.as_ref(), defaults, HTTP1)?;
    let show = |(request, weight): &(Request, f64)| {
        format!("{weight} {}", String::from_utf8_lossy(&request.start)).replace("\r\n", "|")
    };
    Ok(requests.iter().map(show).collect())
}

fn requests(bytes: &[u8]) -> Result<Vec<String>, String> {
    requests_in(
        bytes,
        Some("http://a.test/ignored"),
        &RequestSpec::default(),
    )
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn a_file_is_read_however_an_editor_saved_it() {
    let expected = [
        "70 GET /?q=1 HTTP/1.1|Host: a.test||",
        "2.5 POST /cart HTTP/1.1|Host: A.test:80|Content-Type: application/json|X-Who:café|\
         Content-Length: 10||{\"a\":\n  1}",
        "1 PUT /picture HTTP/1.1|Host: a.test|Accept: image/*|Content-Length: 5|||raw",
        "1 HEAD / HTTP/1.1|Host: a.test||",
    ];
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    for saved in [
        SAMPLE.into(),
        SAMPLE.trim_end().into(),
        SAMPLE.replace('\n', "\r").into(),
        SAMPLE.replace('\n', " \t\n\n").into(),
        SAMPLE
            .replace("    ", "\t")
            .replace("PUT ", "\u{feff}PUT\u{a0}")
            .into(),
        format!("{windows}\x1a").into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
    ] {
        assert_eq!(requests(&saved).unwrap(), expected);
    }
}

#[test]
fn a_list_of_urls_needs_no_other() {
    let read = |text: &str| requests_in(text.as_bytes(), None, &RequestSpec::default());
    assert_eq!(
        read("https://b/1\n  https://b/2\n/3").unwrap(),
        [1, 2, 3].map(|path| format!("1 GET /{path} HTTP/1.1|Host: b||"))
    );
    assert!(
        read("/3")
            .unwrap_err()
            .contains("line 1: a path needs a server")
    );
    assert!(read("# none\n").unwrap_err().contains("holds no request"));
}

#[test]
fn flags_fill_in_what_a_request_does_not_say() {
    let defaults = RequestSpec {
        method: Some("PUT".into()),
        headers: vec!["A: flag".into(), "B: flag".into()],
        body: Some(SharedBody::new("x")),
        expectation: None,
    };
    assert_eq!(
        requests_in(b"/1\nGET /2\n a: own", Some("http://b"), &defaults).unwrap(),
        [
            "1 PUT /1 HTTP/1.1|Host: b|A: flag|B: flag|Content-Length: 1||x",
            "1 GET /2 HTTP/1.1|Host: b|B: flag|a: own||",
        ]
    );
}

#[test]
fn an_error_names_its_line_and_its_cause() {
    for (text, line, cause) in [
        (&b"/a\r\n\r\n A: b\rC: d\r\n"[..], 3, "line break"),
        (b"/a\n A: b\n  folded", 3, "line break"),
        (b"/a\n A: \x07", 2, "cannot hold '\\u{7}'"),
        (b"A: b\n/a", 1, "follows its request"),
        (b"/a\nplaintext", 2, "not a request"),
        (b"/a\na.test:80/b", 2, "not a request"),
        (b"/a\n  a.test:80/b", 2, "not a request"),
        (b"/a 3", 1, "put a weight first"),
        (b"GET /a b", 1, "%20"),
        (b"0 /a", 1, "not a weight"),
        (b"1,5 /a", 1, "not a weight"),
        (b"-1 GET /a", 1, "not a weight"),
        ("/é".as_bytes(), 1, "percent-encode"),
        (b"/a\nhttp://b/", 2, "one server"),
        (b"https://a.test/", 1, "one server"),
        (b"/a\n> b\n@ c", 3, "has a body already"),
        (b"/a\n< status 20", 2, "expected statuses"),
        (b"/a\n< 404", 2, "'< status 404'"),
        (b"/a\n< body a\n< body b", 3, "already"),
        (b"HEAD /a\n< body a", 1, "has no body"),
        (b"/a\n\n@ absent", 3, "cannot read"),
        (b"/a\n/b\n Content-Length: 1", 2, "the body has 0 bytes"),
        (b"/a\n> caf\xe9\n", 2, "save the file as UTF-8"),
        (b"/\0a\0", 1, "save the file as UTF-8"),
        (b"\xff\xfe/\0\n\0a", 2, "save the file as UTF-8"),
    ] {
        let error = requests(text).unwrap_err();
        assert!(error.contains(&format!("mix, line {line}: ")), "{error}");
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_damaged_file_is_refused_or_gives_well_formed_requests() {
    const SPECIAL: &[u8] = b"\r\n\t :/#>@%.0-\0\xff\xfe\xc3";
    let mut random = fastrand::Rng::with_seed(18);
    let url = "http://a.test".parse().unwrap();
    let seeds = [
        SAMPLE.into(),
        utf16(&format!("\u{feff}{SAMPLE}"), u16::to_le_bytes),
    ];
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut bytes = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, SPECIAL[random.usize(..SPECIAL.len())]),
                _ => _ = bytes.remove(at),
            }
        }
        let mut entries = Vec::new();
        let collect = |entry| {
            entries.push(entry);
            Ok(())
        };
        if text::decode(&bytes)
            .and_then(|text| parse(&text, Some(&url), collect))
            .is_err()
        {
            continue;
        }
        for entry in entries {
            let request = entry.spec.encode(&entry.url, HTTP1).unwrap().start;
            let mut fields = [httparse::EMPTY_HEADER; 8];
            let mut parsed = httparse::Request::new(&mut fields);
            let outcome = parsed.parse(&request);
            assert_eq!(outcome, Ok(httparse::Status::Complete(request.len())));
            assert!(parsed.headers.len() <= entry.spec.headers.len() + 2);
            accepted += 1;
        }
    }
    assert!(accepted > 10_000, "{accepted}");
}
