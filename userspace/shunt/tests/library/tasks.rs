//! What is particular to `start_tokio`: workers, threads, panics and stopping.

use std::io::{self, ErrorKind, Write};
use std::sync::{Arc, Barrier, OnceLock};
use std::time::Duration;

use shunt::tokio::{TcpListener, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::sync::Notify;

use crate::support::*;

async fn echo_until_told_to_panic(mut stream: TcpStream) -> io::Result<()> {
    let mut word = [0; 4];
    loop {
        stream.read_exact(&mut word).await?;
        assert_ne!(&word, b"boom", "this panic is part of the test");
        stream.write_all(&word).await?;
    }
}

async fn echo_server() -> io::Result<()> {
    let listener = TcpListener::bind(("::", PORT)).await?;
    loop {
        tokio::spawn(echo_until_told_to_panic(listener.accept().await?.0));
    }
}

#[test]
fn a_panicking_task_resets_only_its_connection() {
    let bed = testbed(1);
    let stack = start_tasks(&bed, |_| echo_server()).unwrap();
    let (bystander, mut victim) = (connect(&bed), connect(&bed));
    victim.write_all(b"boom").unwrap();
    assert_eq!(
        read_all(&victim).unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
    assert_echoes(&bystander);
    assert_eq!(total(&stack, "worker", "panics"), 1);
}

#[test]
fn a_listener_on_one_worker_gets_the_connections_of_both_queues() {
    let bed = testbed(2);
    let main = async |worker| {
        if worker == 1 {
            echo_server().await
        } else {
            Ok(())
        }
    };
    let stack = start_tasks(&bed, main).unwrap();
    let streams: Vec<_> = (0..64).map(|_| connect(&bed)).collect();
    streams.iter().for_each(assert_echoes);
    let statistics = stack.statistics().unwrap();
    assert_eq!(statistics.workers()[1].get("tcp", "connections"), Some(64));
    assert!(statistics.workers()[0].get("worker", "handoffs_sent") > Some(0));
}

#[test]
fn a_task_woken_from_outside_wakes_the_sleeping_worker() {
    let (bed, signal) = (testbed(1), Arc::new(Notify::new()));
    let for_worker = Arc::clone(&signal);
    let stack = start_tasks(&bed, move |_| {
        let signal = Arc::clone(&for_worker);
        async move {
            let (mut stream, _) = TcpListener::bind(("::", PORT)).await?.accept().await?;
            signal.notified().await;
            stream.write_all(b"awake").await
        }
    })
    .unwrap();
    let client = connect(&bed);
    let sleeps = total(&stack, "worker", "sleeps");
    eventually("the worker slept", || {
        total(&stack, "worker", "sleeps") > sleeps
    });
    signal.notify_one();
    assert_eq!(read_all(&client).unwrap(), b"awake");
    drop(client);
    stack.wait().unwrap();
}

#[test]
fn a_stream_on_another_thread_has_its_options_and_closes() {
    let bed = testbed(1);
    let listener = bed
        .client
        .enter(|| std::net::TcpListener::bind(address(&bed.client)))
        .unwrap();
    let peer = address(&bed.client);
    let (nodelay, end) = on_shunt(&bed, async move || {
        let stream = TcpStream::connect(peer).await.unwrap();
        let elsewhere = tokio::task::spawn_blocking(move || {
            stream.set_nodelay(true).unwrap();
            assert_eq!(stream.status().unwrap().state, shunt::TcpState::Established);
            let nodelay = stream.nodelay().unwrap();
            drop(stream);
            (nodelay, read_all(&listener.accept().unwrap().0).unwrap())
        });
        elsewhere.await.unwrap()
    });
    assert_eq!((nodelay, end), (true, vec![]));
}

#[test]
fn a_port_can_be_bound_again_only_after_its_listener_is_dropped() {
    let bed = testbed(1);
    let (ours, client) = (bed.server.ipv4(), bed.client.clone());
    on_shunt(&bed, async move || {
        let listener = TcpListener::bind((ours, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        assert_ne!(address.port(), 0);
        let again = TcpListener::bind(address).await;
        assert_eq!(again.unwrap_err().kind(), ErrorKind::AddrInUse);

        let connect = || {
            client
                .enter(tokio::net::TcpSocket::new_v4)
                .unwrap()
                .connect(address)
        };
        let mut unaccepted = connect().await.unwrap();
        drop(listener);
        // If the handshake's last ACK is still on its way, it is this byte that brings the reset.
        let reset = unaccepted.write_u8(0).await.and(unaccepted.read_u8().await);
        assert!(reset.is_err());
        assert_eq!(
            connect().await.unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );

        let listener = TcpListener::bind(("::", address.port())).await.unwrap();
        let (accepted, outgoing) = tokio::join!(listener.accept(), connect());
        assert_eq!(accepted.unwrap().1, outgoing.unwrap().local_addr().unwrap());
    });
}

#[test]
fn a_cancelled_connect_leaves_nothing_behind() {
    let bed = testbed(1);
    let stack = start_tasks(&bed, async |_| {
        let nobody = TcpStream::connect(("198.18.0.99", PORT));
        let cancelled = tokio::time::timeout(Duration::from_millis(20), nobody).await;
        assert!(cancelled.is_err());
        echo_server().await
    })
    .unwrap();
    eventually("the server listened", || !stack.local_addrs().is_empty());
    eventually("the attempt ended", || {
        total(&stack, "tcp", "connections") == 0
    });
}

#[test]
fn tasks_hear_of_a_shutdown_and_can_finish() {
    let bed = testbed(1);
    let stack = start_tasks(&bed, async |_| {
        let (mut stream, _) = TcpListener::bind(("::", PORT)).await?.accept().await?;
        stream.write_all(b"ping").await?;
        shunt::tokio::stopping().await;
        stream.write_all(b"goodbye").await
    })
    .unwrap();
    let mut client = connect(&bed);
    io::Read::read_exact(&mut client, &mut [0; 4]).unwrap();
    stack.shutdown(TIMEOUT);
    assert_eq!(read_all(&client).unwrap(), b"goodbye");
    drop(client);
    stack.wait().unwrap();
}

#[test]
fn a_main_future_that_fails_ends_the_stack_with_its_error() {
    let bed = testbed(2);
    let at_once = start_tasks(&bed, async |_| {
        TcpListener::bind("192.0.2.1:80").await.map(drop)
    });
    assert_eq!(at_once.unwrap_err().kind(), ErrorKind::AddrNotAvailable);

    let later = start_tasks(&bed, async |_| {
        TcpListener::bind(("::", PORT)).await?.accept().await?;
        panic!("this panic is part of the test");
    })
    .unwrap();
    let _ = try_connect(&bed, address(&bed.server));
    assert!(
        later
            .wait()
            .unwrap_err()
            .to_string()
            .contains("died: this panic")
    );
    assert_detaches(&bed);
}

#[test]
fn a_thread_or_a_child_that_is_started_unpinned_has_all_of_the_processs_cpus() {
    let allowed = |status: String| {
        let mut lines = status.lines();
        let line = lines.find(|line| line.starts_with("Cpus_allowed_list"));
        line.unwrap().to_owned()
    };
    let own = move || allowed(std::fs::read_to_string("/proc/thread-self/status").unwrap());
    let [worker, thread, child, after] = on_shunt(&testbed(1), async move || {
        let mut cat = std::process::Command::new("cat");
        let child = shunt::unpinned(|| cat.arg("/proc/self/status").output()).unwrap();
        [
            own(),
            shunt::unpinned(|| std::thread::spawn(own)).join().unwrap(),
            allowed(String::from_utf8(child.stdout).unwrap()),
            own(),
        ]
    });
    assert_eq!([thread, child], [own(), own()]);
    assert!(!worker.contains([',', '-']), "{worker}");
    assert_eq!(worker, after);
}

#[test]
fn a_read_does_not_displace_a_task_that_waits_for_readiness() {
    let bed = testbed(1);
    kernel_server(&bed, 1, echo_back);
    let server = address(&bed.client);
    on_shunt(&bed, async move || {
        let (mut reader, writer) = TcpStream::connect(server).await.unwrap().into_split();
        let writer = Arc::new(writer);
        let watched = Arc::clone(&writer);
        let watcher = tokio::spawn(async move { watched.ready(Interest::READABLE).await });
        let read = tokio::spawn(async move { reader.read_u8().await });
        tokio::time::sleep(Duration::from_millis(20)).await;
        writer.writable().await.unwrap();
        writer.try_write(b"ab").unwrap();
        assert_eq!(read.await.unwrap().unwrap(), b'a');
        assert!(watcher.await.unwrap().unwrap().is_readable());
    });
}

#[test]
fn two_workers_can_ask_about_each_others_streams_at_once() {
    let bed = testbed(2);
    kernel_server(&bed, 2, echo_back);
    let server = address(&bed.client);
    let shared = Arc::new(([const { OnceLock::new() }; 2], Barrier::new(2)));
    let both_connect = Arc::new(tokio::sync::Barrier::new(2));
    let stack = start_tasks(&bed, move |worker| {
        let (shared, both_connect) = (Arc::clone(&shared), Arc::clone(&both_connect));
        async move {
            let (streams, both_block) = &*shared;
            streams[worker]
                .set(TcpStream::connect(server).await?)
                .unwrap();
            both_connect.wait().await;
            both_block.wait();
            streams[1 - worker].get().unwrap().status().map(drop)
        }
    });
    stack.unwrap().wait().unwrap();
}
