//! Peers on the Linux stack, and ways to run code on ours.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use shunt::{Builder, Connection, Handler, Stack};
use shunt_testbed::{Host, Testbed, wait_until};

/// Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(30);
pub const PORT: u16 = 7000;

pub struct Echo;

impl Handler for Echo {
    type State = ();

    fn data(&mut self, connection: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        connection.send(bytes)
    }
}

pub fn testbed(queues: u32) -> Testbed {
    Testbed::builder().queues(queues).build().unwrap()
}

pub fn builder(bed: &Testbed) -> Builder {
    Builder::new(bed.server.interface())
}

pub fn start<H: Handler>(
    bed: &Testbed,
    builder: Builder,
    handler: impl Fn() -> H + Send + Sync + 'static,
) -> Stack {
    bed.server
        .enter(|| builder.start(move |_| handler()))
        .unwrap()
}

pub fn start_echo(bed: &Testbed) -> Stack {
    start(bed, builder(bed).listen(PORT), || Echo)
}

/// Runs one future on the first worker of a new stack, and returns its result.
pub fn on_shunt<T: Send + 'static>(
    bed: &Testbed,
    code: impl AsyncFnOnce() -> T + Send + 'static,
) -> T {
    let (sender, result) = mpsc::channel();
    let job = Mutex::new(Some((code, sender)));
    let main = move |worker| {
        let job = job.lock().unwrap().take_if(|_| worker == 0);
        async move {
            if let Some((code, sender)) = job {
                sender.send(code().await).unwrap();
            }
            Ok(())
        }
    };
    let _stack = bed.server.enter(|| builder(bed).start_tokio(main)).unwrap();
    result
        .recv_timeout(TIMEOUT)
        .expect("the future panicked or hung")
}

/// Runs one future as `#[tokio::main]` does, on a host.
pub fn in_runtime<T: Send>(host: &Host, code: impl AsyncFnOnce() -> T + Send) -> T {
    host.enter(|| {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(2).enable_all().build().unwrap();
        runtime.block_on(async { tokio::time::timeout(TIMEOUT, code()).await.unwrap() })
    })
}

/// The ways to put a stack behind the tokio API.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Api {
    StartTokio,
    Install,
    Attach,
}

impl Api {
    pub const BOTH: [Self; 2] = [Self::StartTokio, Self::Install];

    pub fn run<T: Send + 'static>(
        self,
        bed: &Testbed,
        code: impl AsyncFnOnce() -> T + Send + 'static,
    ) -> T {
        match self {
            Self::StartTokio => on_shunt(bed, code),
            Self::Install => in_runtime(&bed.server, async || {
                let stack = builder(bed).install().unwrap();
                let result = code().await;
                stack.shutdown(Duration::ZERO);
                result
            }),
            Self::Attach => in_runtime(&bed.server, async || {
                let _daemon = shunt::internal::start_daemon(builder(bed), Default::default());
                let _attached = builder(bed).attach().unwrap();
                code().await
            }),
        }
    }
}

pub fn start_tasks<F: Future<Output = io::Result<()>> + 'static>(
    bed: &Testbed,
    main: impl Fn(usize) -> F + Send + Sync + 'static,
) -> io::Result<Stack> {
    bed.server.enter(|| builder(bed).start_tokio(main))
}

/// A kernel socket of `host`, for use in a runtime on any host.
pub async fn connect_from(host: &Host, address: SocketAddr) -> io::Result<tokio::net::TcpStream> {
    let open = match address {
        SocketAddr::V4(_) => tokio::net::TcpSocket::new_v4,
        SocketAddr::V6(_) => tokio::net::TcpSocket::new_v6,
    };
    host.enter(open)?.connect(address).await
}

pub fn echo_back(stream: TcpStream) {
    // The client may be reset in the end.
    let _ = io::copy(&mut &stream, &mut &stream);
}

pub fn address(host: &Host) -> SocketAddr {
    (host.ipv4(), PORT).into()
}

pub fn try_connect(bed: &Testbed, address: SocketAddr) -> io::Result<TcpStream> {
    let stream = bed
        .client
        .enter(|| TcpStream::connect_timeout(&address, TIMEOUT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

pub fn connect(bed: &Testbed) -> TcpStream {
    try_connect(bed, address(&bed.server)).unwrap()
}

pub fn assert_echoes(mut stream: &TcpStream) {
    let mut reply = [0; 4];
    stream.write_all(b"ping").unwrap();
    stream.read_exact(&mut reply).unwrap();
    assert_eq!(&reply, b"ping");
}

pub fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(len.div_ceil(251));
    bytes.truncate(len);
    bytes
}

pub fn read_all(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).map(|_| bytes)
}

/// Sends `bytes` and half-closes, while reading to the end.
pub fn exchange(stream: &TcpStream, bytes: &[u8]) -> Vec<u8> {
    thread::scope(|scope| {
        scope.spawn(|| {
            (&*stream).write_all(bytes).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        });
        read_all(stream).unwrap()
    })
}

/// Serves `count` connections to [`PORT`] on the client's kernel, each on a thread of its own.
pub fn kernel_server(bed: &Testbed, count: usize, serve: fn(TcpStream)) {
    let listener = bed
        .client
        .enter(|| TcpListener::bind(("::", PORT)))
        .unwrap();
    socket2::SockRef::from(&listener).listen(1024).unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().take(count) {
            thread::spawn(move || serve(stream.unwrap()));
        }
    });
}

pub fn total(stack: &Stack, group: &str, name: &str) -> u64 {
    stack.statistics().unwrap().total(group, name).unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let held = wait_until(TIMEOUT, || condition().then_some(()));
    assert!(held.is_some(), "it never happened that {what}");
}

#[track_caller]
pub fn assert_detaches(bed: &Testbed) {
    eventually("it detached", || !bed.server.has_xdp_program().unwrap());
}
