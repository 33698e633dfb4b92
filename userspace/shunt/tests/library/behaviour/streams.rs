//! Reading, writing and every way for a stream to end.

use std::io::ErrorKind::*;
use std::io::IoSlice;

use tokio::io::Interest;
use tokio::time::timeout;

use super::*;

same_outcome!(
    end_of_stream_follows_the_data_and_repeats,
    |s| {
        write(&mut s.peer, "last words").await.unwrap();
        drop(s.peer);
        [
            read(&mut s.ours).await,
            read(&mut s.ours).await,
            read(&mut s.ours).await,
        ]
    },
    [ok("last words"), ok(""), ok("")]
);

same_outcome!(
    we_can_write_after_the_peers_half_close,
    |s| {
        s.peer.shutdown().await.unwrap();
        let end = read(&mut s.ours).await;
        write(&mut s.ours, "still here").await.unwrap();
        drop(s.ours);
        [end, read(&mut s.peer).await, read(&mut s.peer).await]
    },
    [ok(""), ok("still here"), ok("")]
);

same_outcome!(
    we_can_read_but_not_write_after_our_half_close,
    |s| {
        s.ours.shutdown().await.unwrap();
        let end = read(&mut s.peer).await;
        write(&mut s.peer, "reply").await.unwrap();
        drop(s.peer);
        // Both sides have closed by the time that we read.
        tokio::time::sleep(MOMENT).await;
        [
            end,
            write(&mut s.ours, "more").await,
            read(&mut s.ours).await,
            read(&mut s.ours).await,
        ]
    },
    [ok(""), Err(BrokenPipe), ok("reply"), ok("")]
);

same_outcome!(
    a_reset_is_reported_once_after_the_data_before_it,
    |s| {
        write(&mut s.peer, "before").await.unwrap();
        s.peer.set_zero_linger().unwrap();
        drop(s.peer);
        tokio::time::sleep(MOMENT).await;
        let reads = [
            read(&mut s.ours).await,
            read(&mut s.ours).await,
            read(&mut s.ours).await,
        ];
        (reads, write(&mut s.ours, "after").await)
    },
    (
        [ok("before"), Err(ConnectionReset), ok("")],
        Err(BrokenPipe)
    )
);

same_outcome!(
    writing_to_a_peer_that_has_closed_breaks_the_pipe,
    |s| {
        drop(s.peer);
        let end = read(&mut s.ours).await;
        while write(&mut s.ours, "anyone?")
            .await
            .as_ref()
            .inspect_err(|kind| assert_eq!(**kind, BrokenPipe))
            .is_ok()
        {
            tokio::time::sleep(MOMENT / 10).await;
        }
        [end, read(&mut s.ours).await]
    },
    [ok(""), ok("")]
);

same_outcome!(
    dropping_with_unread_data_resets,
    |s| {
        write(&mut s.peer, "unread").await.unwrap();
        let peeked = s.ours.peek(&mut [0; 64]).await.unwrap();
        drop(s.ours);
        (peeked, read(&mut s.peer).await)
    },
    (6, Err(ConnectionReset))
);

same_outcome!(
    dropping_with_zero_linger_resets,
    |s| {
        s.ours.set_zero_linger().unwrap();
        drop(s.ours);
        read(&mut s.peer).await
    },
    Err(ConnectionReset)
);

same_outcome!(
    a_slow_reader_holds_the_writer_back_and_a_drop_loses_nothing,
    |s| {
        let (bytes, mut written) = (pattern(64 << 20), 0);
        while let Ok(result) = timeout(MOMENT, s.ours.write(&bytes[written..])).await {
            written += result.unwrap();
            assert!(written < bytes.len(), "no back-pressure");
        }
        drop(s.ours);
        let mut received = Vec::new();
        s.peer.read_to_end(&mut received).await.unwrap();
        received == bytes[..written]
    },
    true
);

same_outcome!(
    not_reading_closes_the_peers_window,
    |s| {
        let (bytes, mut written) = (pattern(64 << 20), 0);
        while timeout(MOMENT, s.peer.ready(Interest::WRITABLE))
            .await
            .is_ok()
        {
            written += s.peer.try_write(&bytes[written..]).unwrap_or(0);
            assert!(written < bytes.len(), "no back-pressure");
        }
        drop(s.peer);
        let mut received = Vec::new();
        s.ours.read_to_end(&mut received).await.unwrap();
        received == bytes[..written]
    },
    true
);

same_outcome!(
    a_cancelled_read_loses_nothing,
    |s| {
        let cancelled = timeout(MOMENT, read(&mut s.ours)).await.is_err();
        write(&mut s.peer, "late").await.unwrap();
        (cancelled, read(&mut s.ours).await)
    },
    (true, ok("late"))
);

same_outcome!(
    unanswered_data_times_out,
    |s| {
        s.ours.give_up_after(MOMENT);
        s.peer_host
            .remove_address(s.peer_host.ipv4().into())
            .unwrap();
        [
            write(&mut s.ours, "hello?").await,
            read(&mut s.ours).await,
            write(&mut s.ours, "!").await,
        ]
    },
    [ok("written"), Err(TimedOut), Err(BrokenPipe)]
);

same_outcome!(
    unanswered_keepalives_time_out,
    |s| {
        s.ours.probe_once_after(Duration::from_secs(1));
        s.peer_host
            .remove_address(s.peer_host.ipv4().into())
            .unwrap();
        read(&mut s.ours).await
    },
    Err(TimedOut)
);

same_outcome!(
    vectored_writes_addresses_and_nodelay_agree,
    |s| {
        let pieces = ["one ", "", "two"].map(|piece| IoSlice::new(piece.as_bytes()));
        let written = s.ours.write_vectored(&pieces).await.unwrap();
        let mirrored = s.ours.local_addr().unwrap() == s.peer.peer_addr().unwrap()
            && s.ours.peer_addr().unwrap() == s.peer.local_addr().unwrap();
        let nodelay = [(); 2].map(|()| {
            s.ours.set_nodelay(!s.ours.nodelay().unwrap()).unwrap();
            s.ours.nodelay().unwrap()
        });
        (
            s.ours.is_write_vectored(),
            written,
            read(&mut s.peer).await,
            mirrored,
            nodelay,
        )
    },
    (true, 7, ok("one two"), true, [true, false])
);

async fn failed_connects<S: Subject>(scene: &mut Scene<S>) -> [Option<ErrorKind>; 2] {
    let closed_port = (scene.peer_host.ipv4(), PORT + 1).into();
    let no_route = ([192, 0, 2, 1], PORT).into();
    [S::connect(closed_port).await, S::connect(no_route).await]
        .map(|connect| Some(connect.err()?.kind()))
}

same_outcome!(
    a_closed_port_refuses_and_no_route_is_unreachable,
    |s| { failed_connects(&mut s).await },
    [Some(ConnectionRefused), Some(NetworkUnreachable)]
);
