//! Halves, readiness, the `try_` calls and options.

use std::io::ErrorKind::*;
use std::io::{IoSlice, IoSliceMut};
use std::sync::Arc;

use tokio::io::Interest;
use tokio::time::{sleep, timeout};

use super::*;

fn kind<T>(outcome: io::Result<T>) -> Result<T, ErrorKind> {
    outcome.map_err(|error| error.kind())
}

same_outcome!(
    borrowed_halves_carry_both_directions_at_once,
    |s| {
        let (bytes, mut received) = (pattern(4 << 20), Vec::new());
        let (mut reader, mut writer) = s.ours.split();
        let (mut peer_reader, mut peer_writer) = s.peer.split();
        let send = async { writer.write_all(&bytes).await.and(writer.shutdown().await) };
        let echo = async {
            tokio::io::copy(&mut peer_reader, &mut peer_writer).await?;
            peer_writer.shutdown().await
        };
        tokio::try_join!(send, echo, reader.read_to_end(&mut received)).unwrap();
        received == bytes
    },
    true
);

same_outcome!(
    dropping_the_owned_writer_half_closes,
    |s| {
        let (mut reader, mut writer) = s.ours.into_split();
        let written = tokio::spawn(async move { write(&mut writer, "question").await });
        written.await.unwrap().unwrap();
        let heard = [read(&mut s.peer).await, read(&mut s.peer).await];
        write(&mut s.peer, "answer").await.unwrap();
        let peeked = reader.peek(&mut [0; 3]).await.unwrap();
        (heard, peeked, read(&mut reader).await)
    },
    ([ok("question"), ok("")], 3, ok("answer"))
);

same_outcome!(
    halves_that_are_reunited_or_forgotten_close_nothing,
    |s| {
        let (reader, writer) = s.ours.into_split();
        let mut whole = writer.reunite(reader).unwrap();
        write(&mut whole, "open").await.unwrap();
        let (reader, writer) = whole.into_split();
        writer.forget();
        let first = read(&mut s.peer).await;
        let stayed_open = timeout(MOMENT, read(&mut s.peer)).await.is_err();
        drop(reader);
        (first, stayed_open, read(&mut s.peer).await)
    },
    (ok("open"), true, ok(""))
);

same_outcome!(
    try_read_follows_readable_to_the_end,
    |s| {
        let (mut one, mut two, mut rest) = ([0; 2], [0; 3], Vec::new());
        let before = kind(s.ours.try_read(&mut one));
        write(&mut s.peer, "abcdefg").await.unwrap();
        while s.ours.peek(&mut [0; 7]).await.unwrap() < 7 {}
        s.ours.readable().await.unwrap();
        let pieces = &mut [IoSliceMut::new(&mut one), IoSliceMut::new(&mut two)];
        let lengths = [
            kind(s.ours.try_read_vectored(pieces)),
            kind(s.ours.try_read_buf(&mut rest)),
            kind(s.ours.try_read(&mut [0])),
        ];
        drop(s.peer);
        let closed = s.ours.ready(Interest::READABLE).await.unwrap();
        let end = (closed.is_read_closed(), kind(s.ours.try_read(&mut [0])));
        (before, lengths, [&one[..], &two, &rest].concat(), end)
    },
    (
        Err(WouldBlock),
        [Ok(5), Ok(2), Err(WouldBlock)],
        b"abcdefg".to_vec(),
        (true, Ok(0))
    )
);

same_outcome!(
    try_write_stops_when_full_and_writable_follows_the_reader,
    |s| {
        let (bytes, mut written) = (pattern(64 << 20), 0);
        // A late ACK can make room after any wait, so only a write can say that there is none.
        let full = loop {
            let has_waited = timeout(MOMENT, s.ours.writable()).await.is_err();
            let (first, second) = bytes[written..].split_at(100);
            let pieces = [IoSlice::new(first), IoSlice::new(second)];
            match kind(s.ours.try_write_vectored(&pieces)) {
                Err(error) if has_waited => break error,
                outcome => written += outcome.unwrap_or(0),
            }
        };
        let mut received = vec![0; written];
        tokio::try_join!(s.ours.writable(), s.peer.read_exact(&mut received)).unwrap();
        (full, received == bytes[..written])
    },
    (WouldBlock, true)
);

same_outcome!(
    a_peek_comes_to_see_a_long_message_whole,
    |s| {
        let (bytes, mut seen) = (pattern(20_000), vec![0; 20_000]);
        s.peer.write_all(&bytes).await.unwrap();
        while s.ours.peek(&mut seen).await.unwrap() < bytes.len() {
            sleep(Duration::from_millis(1)).await;
        }
        seen == bytes
    },
    true
);

same_outcome!(
    every_task_that_waits_for_readiness_is_woken,
    |s| {
        let stream = Arc::new(s.ours);
        let waiters = [(); 3].map(|()| {
            let stream = Arc::clone(&stream);
            tokio::spawn(async move { stream.readable().await })
        });
        sleep(MOMENT / 4).await;
        write(&mut s.peer, "x").await.unwrap();
        for waiter in waiters {
            waiter.await.unwrap().unwrap();
        }
        kind(stream.try_read(&mut [0; 2]))
    },
    Ok(1)
);

same_outcome!(
    take_error_reports_a_reset_once,
    |s| {
        let before = s.ours.take_error().unwrap().is_none();
        s.peer.set_zero_linger().unwrap();
        drop(s.peer);
        // Readiness may be spurious, and another test's child may hold the peer's socket a moment.
        let mut errors = [None; 2];
        while errors[0].is_none() {
            s.ours.readable().await.unwrap();
            tokio::task::yield_now().await;
            errors[0] = s.ours.take_error().unwrap().map(|error| error.kind());
        }
        errors[1] = s.ours.take_error().unwrap().map(|error| error.kind());
        (before, errors, read(&mut s.ours).await)
    },
    (true, [Some(ConnectionReset), None], ok(""))
);

same_outcome!(
    ttl_and_linger_read_back,
    |s| {
        let set = [9, 0, 256].map(|ttl| kind(s.ours.set_ttl(ttl)));
        let before = s.ours.linger().unwrap();
        s.ours.set_zero_linger().unwrap();
        (set, s.ours.ttl().unwrap(), before, s.ours.linger().unwrap())
    },
    (
        [Ok(()), Err(InvalidInput), Err(InvalidInput)],
        9,
        None,
        Some(Duration::ZERO)
    )
);

same_outcome!(
    a_fin_behind_unread_bytes_shows_as_read_closed,
    |s| {
        let mut seen = Vec::new();
        s.peer.write_all(&pattern(20_000)).await.unwrap();
        s.peer.shutdown().await.unwrap();
        while !(s.ours.ready(Interest::READABLE).await.unwrap()).is_read_closed() {
            sleep(Duration::from_millis(1)).await;
        }
        s.ours.read_to_end(&mut seen).await.unwrap();
        seen == pattern(20_000)
    },
    true
);

same_outcome!(
    peeking_in_a_loop_sees_a_whole_large_message,
    |s| {
        let mut seen = vec![0; 100_000];
        let peek = async {
            while s.ours.peek(&mut seen).await.unwrap() < 100_000 {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let message = pattern(100_000);
        tokio::join!(peek, s.peer.write_all(&message)).1.unwrap();
        let mut read = vec![0; 100_000];
        s.ours.read_exact(&mut read).await.unwrap();
        (seen == message, read == message)
    },
    (true, true)
);
