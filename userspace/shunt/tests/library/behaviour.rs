//! One set of scenarios, run on tokio's `TcpStream` and on ours, accepted and dialled. The other
//! end is always a kernel socket, driven from the same task.

use std::fmt::Debug;
use std::io::ErrorKind::{self, *};
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::time::Duration;

use shunt_testbed::Host;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::{TcpSocket, TcpStream as KernelStream};
use tokio::time::timeout;

use crate::support::*;

const MOMENT: Duration = Duration::from_millis(200);
const SECOND: Duration = Duration::from_secs(1);

/// The two streams have these methods alike, but no trait in common.
trait Subject: AsyncRead + AsyncWrite + Unpin + Sized {
    async fn dial(address: SocketAddr) -> io::Result<Self>;
    async fn accept(address: SocketAddr, peer: TcpSocket) -> (Self, KernelStream);
    async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize>;
    fn addresses(&self) -> [SocketAddr; 2];
    fn toggle_nodelay(&self) -> bool;
    fn reset_on_drop(&self);
    fn give_up_after(&self, time: Duration);
    fn probe_once_after(&self, time: Duration);
}

macro_rules! methods_alike {
    ($listener:ty) => {
        async fn dial(address: SocketAddr) -> io::Result<Self> {
            Self::connect(address).await
        }

        async fn accept(address: SocketAddr, peer: TcpSocket) -> (Self, KernelStream) {
            let listener = <$listener>::bind(address).await.unwrap();
            let (accepted, peer) = tokio::join!(listener.accept(), peer.connect(address));
            (accepted.unwrap().0, peer.unwrap())
        }

        async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
            Self::peek(self, buffer).await
        }

        fn addresses(&self) -> [SocketAddr; 2] {
            [self.local_addr().unwrap(), self.peer_addr().unwrap()]
        }

        fn toggle_nodelay(&self) -> bool {
            self.set_nodelay(!self.nodelay().unwrap()).unwrap();
            self.nodelay().unwrap()
        }

        fn reset_on_drop(&self) {
            self.set_zero_linger().unwrap();
        }
    };
}

impl Subject for KernelStream {
    methods_alike!(tokio::net::TcpListener);

    fn give_up_after(&self, time: Duration) {
        SockRef::from(self)
            .set_tcp_user_timeout(Some(time))
            .unwrap();
    }

    fn probe_once_after(&self, time: Duration) {
        let keepalive = TcpKeepalive::new()
            .with_time(time)
            .with_interval(time)
            .with_retries(1);
        SockRef::from(self).set_tcp_keepalive(&keepalive).unwrap();
    }
}

impl Subject for shunt::tokio::TcpStream {
    methods_alike!(shunt::tokio::TcpListener);

    fn give_up_after(&self, time: Duration) {
        self.set_user_timeout(Some(time)).unwrap();
    }

    fn probe_once_after(&self, time: Duration) {
        self.set_keepalive(Some(shunt::Keepalive::new(time, time, 1)))
            .unwrap();
    }
}

struct Scene<S> {
    ours: S,
    peer: KernelStream,
    peer_host: Host,
}

async fn scene<S: Subject>(our_host: Host, peer_host: Host, dialled: bool) -> Scene<S> {
    let socket = peer_host.enter(TcpSocket::new_v4).unwrap();
    let (ours, peer) = if dialled {
        socket.bind(address(&peer_host)).unwrap();
        let listener = socket.listen(1).unwrap();
        let (ours, accepted) = tokio::join!(S::dial(address(&peer_host)), listener.accept());
        (ours.unwrap(), accepted.unwrap().0)
    } else {
        S::accept(address(&our_host), socket).await
    };
    Scene {
        ours,
        peer,
        peer_host,
    }
}

fn compare<T: Debug + PartialEq + Send + 'static>(
    dialled: bool,
    on_tokio: impl AsyncFnOnce(Scene<KernelStream>) -> T + Send,
    on_ours: impl AsyncFnOnce(Scene<shunt::tokio::TcpStream>) -> T + Send + 'static,
    expected: &T,
) {
    let bed = testbed(1);
    let tokios = bed.server.enter(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let run =
            async { on_tokio(scene(bed.server.clone(), bed.client.clone(), dialled).await).await };
        runtime
            .unwrap()
            .block_on(async { timeout(PATIENCE, run).await.unwrap() })
    });
    assert_eq!(&tokios, expected, "tokio's stream, dialled: {dialled}");

    let bed = testbed(1);
    let (server, client) = (bed.server.clone(), bed.client.clone());
    let ours = on_shunt(&bed, async move || {
        on_ours(scene(server, client, dialled).await).await
    });
    assert_eq!(&ours, expected, "our stream, dialled: {dialled}");
}

/// A test in which a scenario must give the same outcome on both streams.
macro_rules! same_outcome {
    ($name:ident, |$scene:ident| $body:block, $expected:expr) => {
        #[test]
        fn $name() {
            for dialled in [false, true] {
                compare(
                    dialled,
                    async |mut $scene| $body,
                    async |mut $scene| $body,
                    &$expected,
                );
            }
        }
    };
}

async fn read(stream: &mut (impl AsyncRead + Unpin)) -> Result<String, ErrorKind> {
    let mut buffer = [0; 64];
    let len = stream
        .read(&mut buffer)
        .await
        .map_err(|error| error.kind())?;
    Ok(String::from_utf8_lossy(&buffer[..len]).into_owned())
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), text: &str) -> Result<String, ErrorKind> {
    let written = stream.write_all(text.as_bytes()).await;
    written
        .map(|()| "written".to_owned())
        .map_err(|error| error.kind())
}

fn ok(text: &str) -> Result<String, ErrorKind> {
    Ok(text.to_owned())
}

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
        s.peer.reset_on_drop();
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
        let peeked = Subject::peek(&s.ours, &mut [0; 64]).await.unwrap();
        drop(s.ours);
        (peeked, read(&mut s.peer).await)
    },
    (6, Err(ConnectionReset))
);

same_outcome!(
    dropping_with_zero_linger_resets,
    |s| {
        s.ours.reset_on_drop();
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
        s.ours.probe_once_after(SECOND);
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
        let [local, remote] = s.ours.addresses();
        let mirrored = s.peer.addresses() == [remote, local];
        let nodelay = [s.ours.toggle_nodelay(), s.ours.toggle_nodelay()];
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

async fn failed_dials<S: Subject>(scene: &mut Scene<S>) -> [Option<ErrorKind>; 2] {
    let closed_port = (scene.peer_host.ipv4(), PORT + 1).into();
    let no_route = ([192, 0, 2, 1], PORT).into();
    [S::dial(closed_port).await, S::dial(no_route).await].map(|dial| Some(dial.err()?.kind()))
}

same_outcome!(
    a_closed_port_refuses_and_no_route_is_unreachable,
    |s| { failed_dials(&mut s).await },
    [Some(ConnectionRefused), Some(NetworkUnreachable)]
);
