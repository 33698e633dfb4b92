use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const START: &str = "GET /plaintext HTTP/1.1\r\nHost: 10.0.0.1:80\r\n";
const LINES: &[&str] = &[
    "Accept: text/plain,text/html;q=0.9,*/*;q=0.7\r\n",
    "Connection: keep-alive\r\n",
    "connection:x, Close \r\n",
    "Content-Length: 0\r\n",
    "Content-Length: 1\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Expect: 100-continue\r\n",
    "HOST: b\r\n",
    "Empty:\r\n",
];

/// Returns whether the request was predicted.
fn check_agreement(input: &[u8]) -> bool {
    let Some(len) = predict(input) else {
        return false;
    };
    let shown = input.escape_ascii();
    let Ok(Some(head)) = parse(input) else {
        panic!("predicted, but not acceptable: {shown}");
    };
    let expected = Head {
        len,
        route: Route::Plaintext,
        framing: Framing::Length(0),
        persistence: Persistence::Implied,
        ..head
    };
    assert_eq!(head, expected, "{shown}");
    true
}

#[test]
fn prediction_agrees_with_the_parser_whichever_byte_is_changed() {
    for fields in [String::new(), LINES[..2].concat()] {
        let request = format!("{START}{fields}\r\n").into_bytes();
        assert!(check_agreement(&request));
        for at in 0..request.len() {
            assert!(!check_agreement(&request[..at]));
            let mut changed = request.clone();
            for byte in 0..=u8::MAX {
                changed[at] = byte;
                check_agreement(&changed);
            }
        }
    }
}

#[test]
fn prediction_keeps_the_limits() {
    let with_fields = |count: usize| format!("{START}{}\r\n", "A: b\r\n".repeat(count - 1));
    assert!(check_agreement(with_fields(MAX_FIELDS).as_bytes()));
    assert!(!check_agreement(with_fields(MAX_FIELDS + 1).as_bytes()));
    let of_len = |len: usize| format!("{START}A:{}\r\n\r\n", "b".repeat(len - START.len() - 6));
    assert!(check_agreement(of_len(MAX_HEAD_BYTES).as_bytes()));
    assert!(!check_agreement(of_len(MAX_HEAD_BYTES + 1).as_bytes()));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000, rng_seed: RngSeed::Fixed(9112), ..Default::default()
    })]

    #[test]
    fn prediction_agrees_with_the_parser_on_any_fields(
        lines in prop::collection::vec(prop::sample::select(LINES), 0..4),
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..2),
    ) {
        let mut request = format!("{START}{}\r\n", lines.concat()).into_bytes();
        for (at, byte) in edits {
            request.insert(at.index(request.len()), byte);
        }
        check_agreement(&request);
    }
}
