//! One set of scenarios, run on tokio's `TcpStream` and on ours: under `start_tokio`, under `install`,
//! attached to a daemon and with no stack, accepted and outgoing. The other end is always a kernel
//! socket, driven from the same task.

use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use shunt_testbed::Host;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream as KernelStream};

use crate::support::*;

const MOMENT: Duration = Duration::from_millis(200);

/// What the scenarios need under one name for both streams.
trait Subject: AsyncRead + AsyncWrite + Unpin + Sized {
    async fn connect(address: SocketAddr) -> io::Result<Self>;
    async fn accept(address: SocketAddr, peer: TcpSocket) -> (Self, KernelStream);
    fn give_up_after(&self, time: Duration);
    fn probe_once_after(&self, time: Duration);
}

macro_rules! methods_alike {
    ($listener:ty) => {
        async fn connect(address: SocketAddr) -> io::Result<Self> {
            Self::connect(address).await
        }

        async fn accept(address: SocketAddr, peer: TcpSocket) -> (Self, KernelStream) {
            let listener = <$listener>::bind(address).await.unwrap();
            let (accepted, peer) = tokio::join!(listener.accept(), peer.connect(address));
            (accepted.unwrap().0, peer.unwrap())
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

async fn scene<S: Subject>(our_host: Host, peer_host: Host, outgoing: bool) -> Scene<S> {
    let socket = peer_host.enter(TcpSocket::new_v4).unwrap();
    let (ours, peer) = if outgoing {
        socket.bind(address(&peer_host)).unwrap();
        let listener = socket.listen(1).unwrap();
        let (ours, accepted) = tokio::join!(S::connect(address(&peer_host)), listener.accept());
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

fn compare<T: Debug + PartialEq + Send + Sync + 'static>(
    outgoing: bool,
    on_tokio: impl AsyncFnOnce(Scene<KernelStream>) -> T + Send,
    on_ours: impl AsyncFnOnce(Scene<shunt::tokio::TcpStream>) -> T + Copy + Send + 'static,
    expected: &T,
) {
    thread::scope(|scope| {
        for api in [
            Some(Api::StartTokio),
            Some(Api::Install),
            Some(Api::Attach),
            None,
        ] {
            // With no stack, both kinds of stream are the same socket.
            if api.is_none() && outgoing {
                continue;
            }
            scope.spawn(move || {
                let bed = testbed(1);
                let (server, client) = (bed.server.clone(), bed.client.clone());
                let run = async move || {
                    let scene = scene::<shunt::tokio::TcpStream>(server, client, outgoing).await;
                    assert_eq!(scene.ours.as_kernel().is_none(), api.is_some());
                    on_ours(scene).await
                };
                let ours = match api {
                    Some(api) => api.run(&bed, run),
                    None => in_runtime(&bed.server, run),
                };
                assert_eq!(
                    &ours, expected,
                    "our stream in {api:?}, outgoing: {outgoing}"
                );
            });
        }
        let bed = testbed(1);
        let tokios = in_runtime(&bed.server, async || {
            on_tokio(scene(bed.server.clone(), bed.client.clone(), outgoing).await).await
        });
        assert_eq!(&tokios, expected, "tokio's stream, outgoing: {outgoing}");
    });
}

/// A test in which a scenario must give the same outcome on both streams.
macro_rules! same_outcome {
    ($name:ident, |$scene:ident| $body:block, $expected:expr) => {
        #[test]
        #[allow(unused_mut)]
        fn $name() {
            for outgoing in [false, true] {
                compare(
                    outgoing,
                    async |mut $scene: Scene<KernelStream>| $body,
                    async |mut $scene: Scene<shunt::tokio::TcpStream>| $body,
                    &$expected,
                );
            }
        }
    };
}

mod streams;
mod surface;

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
