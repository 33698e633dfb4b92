use super::*;

/// Each reply's status and whether it is the last, with the stream arriving `step` bytes at a time.
fn replies(stream: &str, step: usize) -> Result<Vec<(u16, bool)>, Malformed> {
    let (mut reader, mut last) = (Reader::default(), HeadCache::default());
    let (mut found, mut unconsumed) = (Vec::new(), Vec::new());
    for piece in stream.as_bytes().chunks(step) {
        unconsumed.extend_from_slice(piece);
        let mut input = &unconsumed[..];
        while let Some(reply) = reader.read(&mut input, &mut last)? {
            found.push(reply);
        }
        unconsumed = input.to_vec();
    }
    found.extend(reader.end_of_stream());
    Ok(found.iter().map(|it| (it.status, it.is_last)).collect())
}

#[test]
fn every_framing_is_followed_wherever_the_stream_is_split() {
    let stream = [
        "HTTP/1.1 103 Early Hints\r\n\r\n",
        "HTTP/1.1 103 Early Hints\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\ncd",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n",
        "HTTP/1.1 404 No\r\ntransfer-encoding: gzip, Chunked\r\n\r\n3;x\r\nabc\r\n0\r\nA: b\r\n\r\n",
        "HTTP/1.0 201 OK\r\nContent-Length: 0\r\nConnection: keep-alive\r\n\r\n",
        "HTTP/1.0 202 OK\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.1 204 OK\r\nConnection: a, close\r\n\r\n",
        "HTTP/1.1 200 OK\r\n\r\nuntil the end",
    ]
    .concat();
    let kept = [200, 200, 304, 404, 201].map(|status| (status, false));
    let expected = [&kept[..], &[(202, true), (204, true), (200, true)]].concat();
    for step in 1..=stream.len() {
        assert_eq!(replies(&stream, step), Ok(expected.clone()), "{step}");
    }
}

#[test]
fn a_reply_that_is_cut_short_does_not_count() {
    let stream = "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nab";
    assert_eq!(replies(stream, 7), Ok(vec![]));
}

#[test]
fn malformed_replies_are_refused() {
    for rest in [
        "Content-Length: -1\r\n\r\n",
        "Content-Length: 99999999999999999999\r\n\r\n",
        "Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        "Content-Length: 1\r\n\r\ntoo long",
        "Transfer-Encoding: chunked\r\n\r\nz\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n",
    ] {
        let stream = format!("HTTP/1.1 200 OK\r\n{rest}");
        assert!(replies(&stream, 1000).is_err(), "{rest:.60}");
    }
}

#[test]
fn what_other_clients_accept_is_accepted_and_the_limit_is_named() {
    const EMPTY: &str = "Content-Length: 0\r\n\r\n";
    for rest in [
        format!("{}{EMPTY}", "A: b\r\n".repeat(5000)),
        format!("A: {}\r\n{EMPTY}", "a".repeat(100_000)),
        format!("A: b\r\n folded\r\nB : c\r\nC[0]: d\r\nD: \x01\r\n{EMPTY}"),
        format!("Transfer-Encoding: identity\r\n{EMPTY}"),
        "Content-Length: 1\n\na\r\n".into(),
        "Transfer-Encoding: chunked\r\n\r\n1 \na\n0\n\n".into(),
        format!(
            "Transfer-Encoding: chunked\r\n\r\n0\r\n{}\r\n",
            "A: b\r\n".repeat(150)
        ),
    ] {
        let stream = format!("HTTP/1.1 200 OK\r\n{rest}").repeat(2);
        assert_eq!(
            replies(&stream, 1448),
            Ok(vec![(200, false); 2]),
            "{rest:.60}"
        );
    }
    let too_long = format!(
        "HTTP/1.1 200 OK\r\nA: {}\r\n{EMPTY}",
        "a".repeat(MAX_HEAD_BYTES)
    );
    for step in [1448, usize::MAX] {
        assert_eq!(replies(&too_long, step), Err(HEAD_TOO_LONG));
    }
}

#[test]
fn the_body_is_shown_without_its_framing() {
    let mut input =
        &b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n2\r\nbc\r\n0\r\n\r\n"[..];
    let (mut body, mut cache) = (Vec::new(), HeadCache::default());
    let reply =
        Reader::default().read_with(&mut input, &mut cache, |it| body.extend_from_slice(it));
    assert!(reply.unwrap().is_some() && body == b"abc");
}

#[test]
fn a_reply_to_head_has_no_body_whatever_its_fields_say() {
    for field in ["Content-Length: 9", "Transfer-Encoding: chunked", "A: b"] {
        let stream = format!("HTTP/1.1 200 OK\r\n{field}\r\n\r\n").repeat(2);
        let (mut reader, mut last) = (Reader::default(), HeadCache::new(true));
        let mut input = stream.as_bytes();
        for _ in 0..2 {
            let reply = reader.read(&mut input, &mut last).unwrap().unwrap();
            assert_eq!((reply.status, reply.is_last), (200, false));
        }
        assert!(input.is_empty());
    }
}

#[test]
fn a_damaged_stream_is_read_the_same_wherever_it_is_split() {
    const STREAM: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nab\
        HTTP/1.1 404 No\r\nTransfer-Encoding: chunked\r\n\r\n3;x\r\nabc\r\n0\r\nA: b\r\n\r\n\
        HTTP/1.0 200 OK\r\nConnection: close\r\n\r\nrest";
    let mut random = fastrand::Rng::with_seed(9112);
    for _ in 0..5000 {
        let mut stream = STREAM.to_owned();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..stream.len());
            let other = char::from(random.u8(..128)).to_string();
            stream.replace_range(at..at + random.usize(..2), &other);
        }
        let step = random.usize(1..20);
        assert_eq!(replies(&stream, step), replies(&stream, 1000), "{stream:?}");
    }
}
