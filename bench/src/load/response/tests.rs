use super::*;

/// Each reply's status and whether it is the last, with the stream arriving `step` bytes at a time.
fn replies(stream: &str, step: usize) -> Result<Vec<(u16, bool)>, Malformed> {
    let (mut reader, mut last) = (Reader::default(), LastHead::default());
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
        &format!("A: {}", "a".repeat(MAX_HEAD_BYTES)),
    ] {
        let stream = format!("HTTP/1.1 200 OK\r\n{rest}");
        assert_eq!(replies(&stream, 1000), Err(Malformed), "{rest:.60}");
    }
}
