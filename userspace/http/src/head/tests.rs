use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const BARE: &str = "GET /plaintext HTTP/1.1\r\nHost: 10.0.0.1:80\r\n\r\n";
const STARTS: &[&str] = &[
    "GET /plaintext HTTP/1.1\r\n",
    "HEAD /a/../%6Ason?b=%&c HTTP/1.0\r\n",
    "PUT http://[::1]:80/echo HTTP/1.1\n",
    "OPTIONS * HTTP/1.1\r\n",
];
const LINES: &[&str] = &[
    "Host: 10.0.0.1:80\r\n",
    "HOST:\t[v1.a]  \n",
    "Accept: text/plain,text/html;q=0.9,*/*;q=0.7\r\n",
    "X_1: caf\u{e9}\tau lait\r\n",
    "connection:x, Close \r\n",
    "Content-Length: 1\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Expect: 100-continue\r\n",
    "If-None-Match: *\r\n",
    "Empty:\r\n",
];

/// Holds the parser to httparse, which is laxer.
fn check(input: &[u8]) {
    let shown = input.escape_ascii();
    let ours = parse(input);
    let Ok(Some(head)) = ours else { return };
    let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
    let mut theirs = httparse::Request::new(&mut fields);
    match theirs.parse(input) {
        // It knows no later minor version.
        Err(httparse::Error::Version) => return,
        other => assert_eq!(other, Ok(httparse::Status::Complete(head.len)), "{shown}"),
    }
    let has = |name| (theirs.headers.iter()).any(|field| field.name.eq_ignore_ascii_case(name));
    assert_eq!(head.framing == Framing::Chunked, has("transfer-encoding"));
    assert!(has("host") || theirs.version == Some(0), "{shown}");
}

#[test]
fn the_parsers_agree_whichever_byte_is_changed() {
    let longer = format!("{}{}{}\r\n", STARTS[0], LINES[2..6].concat(), LINES[0]);
    for request in [BARE.as_bytes(), longer.as_bytes()] {
        assert!(matches!(parse(request), Ok(Some(_))));
        for at in 0..request.len() {
            assert_eq!(parse(&request[..at]), Ok(None));
            let mut changed = request.to_vec();
            for byte in 0..=u8::MAX {
                changed[at] = byte;
                check(&changed);
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000, rng_seed: RngSeed::Fixed(9112), ..Default::default()
    })]

    #[test]
    fn any_head_is_read_as_httparse_does_and_more_input_changes_no_verdict(
        start in prop::sample::select(STARTS),
        lines in prop::collection::vec(prop::sample::select(LINES), 0..5),
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3),
        cut in any::<prop::sample::Index>(),
    ) {
        let mut request = format!("{start}{}\r\n", lines.concat()).into_bytes();
        for (at, byte) in edits {
            request.insert(at.index(request.len()), byte);
        }
        check(&request);
        let early = parse(&request[..cut.index(request.len())]);
        prop_assert!(early == Ok(None) || early == parse(&request));
    }
}
