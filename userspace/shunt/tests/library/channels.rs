//! The rings between a worker and its application, when they are full and when memory is short.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::{net, thread};

use shunt::Stack;
use shunt::tokio::TcpListener;
use shunt_ipc::client::{Change, Client, Observer, Stream};
use shunt_testbed::Testbed;
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[derive(Default)]
struct Count(AtomicUsize);

impl Observer for Count {
    fn notify(&self, _: Change) {
        self.0.fetch_add(1, SeqCst);
    }

    fn reset(&self) {}
}

fn daemon_and_client(bed: &Testbed) -> (Stack, Client<Count>) {
    bed.server.enter(|| {
        let daemon = shunt::internal::start_daemon(builder(bed), Default::default()).unwrap();
        let interface = shunt_runtime::find_interface(bed.server.interface()).unwrap();
        (daemon, Client::attach(interface).unwrap())
    })
}

fn dispatch_until<T>(client: &Client<Count>, mut attempt: impl FnMut() -> Option<T>) -> T {
    let found = shunt_testbed::wait_until(TIMEOUT, || {
        client.dispatch(true);
        attempt()
    });
    found.expect("no event brought it")
}

#[test]
fn unread_bytes_count_against_the_budget_until_they_are_read() {
    let bed = testbed(1);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let mut client = connect(&bed);
        let (mut stream, _) = listener.accept().await.unwrap();
        stream.status().unwrap();
        client.write_all(&pattern(3000)).unwrap();
        eventually("they arrived", || {
            stream.status().unwrap().unread_bytes == 3000
        });
        assert!(total(&stack, "tcp", "buffer_bytes") >= 3000);
        stream.read_exact(&mut [0; 3000]).await.unwrap();
        eventually("they were freed", || {
            total(&stack, "tcp", "buffer_bytes") == 0
        });
    });
}

#[test]
fn clients_whose_bytes_are_never_read_are_evicted_and_the_next_is_served() {
    const BUDGET: usize = 2 << 20;
    let bed = testbed(1);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).max_buffer_bytes(BUDGET).install().unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let mut hoarders = Vec::new();
        for _ in 0..150 {
            let mut client = connect(&bed);
            let (stream, _) = listener.accept().await.unwrap();
            client.set_nonblocking(true).unwrap();
            let sent = client.write(&pattern(30_000)).unwrap();
            hoarders.push((client, stream, sent));
        }
        let client = bed
            .client
            .enter(|| net::TcpStream::connect((bed.server.ipv6(), PORT)))
            .unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        tokio::spawn(async move {
            let (mut reader, mut writer) = stream.into_split();
            tokio::io::copy(&mut reader, &mut writer).await
        });
        eventually("a hoarder was evicted", || {
            assert_echoes(&client);
            total(&stack, "tcp", "connections_evicted") > 0
        });
        assert!(total(&stack, "tcp", "buffer_bytes") <= BUDGET as u64);

        // A stream that lost bytes ends in an error, and none has a wrong byte.
        let readers = hoarders
            .into_iter()
            .map(|(client, mut stream, sent)| async move {
                let _ = client.shutdown(net::Shutdown::Write);
                let mut bytes = Vec::new();
                let outcome = stream.read_to_end(&mut bytes).await;
                assert!(bytes == pattern(bytes.len()));
                assert!(outcome.is_err() || bytes.len() == sent);
                outcome.err().and_then(|error| error.raw_os_error())
            });
        let errors = tokio::task::JoinSet::from_iter(readers).join_all().await;
        assert!(errors.contains(&Some(libc::ENOBUFS)));
    });
}

#[test]
fn commands_that_find_the_ring_full_keep_their_order() {
    let bed = testbed(1);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let client = connect(&bed);
        let (mut stream, _) = listener.accept().await.unwrap();
        let ((held, is_held), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        thread::scope(|scope| {
            scope.spawn(|| {
                shunt::internal::runtime_of(&stack).run_on(0, move |_, _| {
                    held.send(()).unwrap();
                    released.recv().unwrap_err();
                })
            });
            is_held.recv().unwrap();
            assert_eq!(stream.try_write(b"before ").unwrap(), 7);
            (0..10_000).for_each(|round| stream.set_nodelay(round % 2 == 1).unwrap());
            assert_eq!(
                stream.try_write(b"lost").unwrap_err().kind(),
                ErrorKind::WouldBlock
            );
            drop(release);
        });
        stream.write_all(b"after").await.unwrap();
        drop(stream);
        assert_eq!(read_all(&client).unwrap(), b"before after");
    });
}

#[test]
fn a_process_that_reads_no_events_for_a_while_misses_no_stream() {
    let bed = testbed(1);
    let (_daemon, client) = daemon_and_client(&bed);
    let socket = bed
        .server
        .enter(|| net::TcpListener::bind(("::", PORT)))
        .unwrap();
    let listener = client.listen(socket.as_fd(), 8).unwrap();
    let [(mut busy_peer, busy), (mut quiet_peer, quiet)] =
        [(); 2].map(|()| (connect(&bed), dispatch_until(&client, || listener.accept())));
    let send_byte = |peer: &mut net::TcpStream, stream: &Stream<Count>| {
        let (before, start) = (stream.unread().0, std::time::Instant::now());
        peer.write_all(b"!").unwrap();
        while stream.unread().0 == before {
            assert!(start.elapsed() < TIMEOUT);
            thread::sleep(std::time::Duration::from_micros(10));
        }
    };
    busy_peer.set_nodelay(true).unwrap();
    // Each is an event, and the ring holds 4,096.
    (0..4200).for_each(|_| send_byte(&mut busy_peer, &busy));
    send_byte(&mut quiet_peer, &quiet);
    dispatch_until(&client, || {
        (quiet.observer().0.load(SeqCst) > 0).then_some(())
    });
    assert!(busy.observer().0.load(SeqCst) < 4200);
}

#[test]
fn a_listener_on_ipv6_alone_leaves_ipv4_to_the_kernel() {
    let bed = testbed(1);
    let (_daemon, client) = daemon_and_client(&bed);
    let (ours, kernels) = bed.server.enter(|| {
        let socket = Socket::new(Domain::IPV6, Type::STREAM, None).unwrap();
        socket.set_only_v6(true).unwrap();
        let any = net::SocketAddr::from((net::Ipv6Addr::UNSPECIFIED, PORT));
        socket.bind(&any.into()).and(socket.listen(8)).unwrap();
        (socket, net::TcpListener::bind(("0.0.0.0", PORT)).unwrap())
    });
    let listener = client.listen(ours.as_fd(), 8).unwrap();
    let by_ipv6 = try_connect(&bed, (bed.server.ipv6(), PORT).into()).unwrap();
    let accepted = dispatch_until(&client, || listener.accept());
    assert_eq!(accepted.peer_addr(), by_ipv6.local_addr().unwrap());
    connect(&bed).write_all(b"!").unwrap();
    assert!(bed.server.kernel_counter("TcpInSegs").unwrap() > 0);
    assert_eq!(kernels.accept().unwrap().0.read(&mut [0]).unwrap(), 1);
}
