//! `install`, and streams that move between threads in either api.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use shunt::tokio::{TcpListener, TcpStream};
use shunt::{Builder, Stack};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::{JoinSet, block_in_place};

use crate::support::*;

fn assert_all_workers_have_connections(stack: &Stack) {
    for worker in stack.statistics().unwrap().workers() {
        assert!(worker.get("tcp", "connections") > Some(0));
    }
}

/// Swaps a value into a store that is made in here, and answers with the old one.
async fn key_value_server(listener: TcpListener) -> io::Result<()> {
    let store = Arc::new(Mutex::new(HashMap::new()));
    loop {
        let ((mut stream, _), store) = (listener.accept().await?, Arc::clone(&store));
        tokio::spawn(async move {
            while let Ok([key, value]) = stream.read_u16().await.map(u16::to_be_bytes) {
                let old = store.lock().unwrap().insert(key, value).unwrap_or(0);
                stream.write_u8(old).await.unwrap();
            }
        });
    }
}

#[test]
fn one_listener_and_one_store_serve_both_queues() {
    let bed = testbed(2);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        let listener = TcpListener::bind(("0.0.0.0", PORT)).await.unwrap();
        tokio::spawn(key_value_server(listener));
        let mut clients = Vec::new();
        for turn in 0..60 {
            let (mut client, mut old) = (connect(&bed), [0]);
            client.write_all(&[7, turn + 1]).unwrap();
            client.read_exact(&mut old).unwrap();
            assert_eq!(old, [turn]);
            clients.push(client);
        }
        assert_all_workers_have_connections(&stack);
    });
    assert_eq!(bed.server.kernel_counter("TcpInSegs").unwrap(), 0);
}

type Pool = Arc<Mutex<Vec<TcpStream>>>;

/// Takes the stream that has rested longest, so that each goes round all users.
async fn use_pool(pool: Pool, user: u8) -> io::Result<()> {
    for round in 0..40 {
        let mut stream = pool.lock().unwrap().remove(0);
        let message = vec![user ^ round; 1 + 997 * usize::from(round)];
        let mut reply = vec![0; message.len()];
        stream.write_all(&message).await?;
        stream.read_exact(&mut reply).await?;
        assert!(reply == message);
        pool.lock().unwrap().push(stream);
    }
    Ok(())
}

#[test]
fn a_pool_is_shared_by_the_tasks_of_two_runtimes() {
    let (bed, pool) = (testbed(2), Pool::default());
    kernel_server(&bed, 8, echo_back);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        for _ in 0..8 {
            let stream = TcpStream::connect(address(&bed.client)).await.unwrap();
            pool.lock().unwrap().push(stream);
        }
        let users: JoinSet<_> = (0..6)
            .map(|user| use_pool(Arc::clone(&pool), user << 5))
            .collect();
        in_runtime(&bed.server, async || use_pool(Arc::clone(&pool), 255).await).unwrap();
        users.join_all().await.into_iter().for_each(Result::unwrap);
        assert_all_workers_have_connections(&stack);
    });
}

#[test]
fn a_pool_is_shared_by_the_workers_of_start_tokio() {
    let (bed, pool) = (testbed(2), Pool::default());
    kernel_server(&bed, 8, echo_back);
    let server = address(&bed.client);
    let stack = start_tasks(&bed, move |worker| {
        let pool = Arc::clone(&pool);
        async move {
            for _ in 0..4 {
                let stream = TcpStream::connect(server).await?;
                pool.lock().unwrap().push(stream);
            }
            use_pool(pool, (worker as u8) << 7).await
        }
    });
    stack.unwrap().wait().unwrap();
}

#[test]
fn halves_on_a_worker_and_on_another_thread_carry_every_byte() {
    let bed = testbed(1);
    kernel_server(&bed, 1, echo_back);
    let (host, server) = (bed.server.clone(), address(&bed.client));
    let received = on_shunt(&bed, async move || {
        let (mut reader, mut writer) = TcpStream::connect(server).await.unwrap().into_split();
        let send = async move || writer.write_all(&pattern(16 << 20)).await.unwrap();
        tokio::task::spawn_blocking(move || in_runtime(&host, send));
        let mut received = Vec::new();
        reader.read_to_end(&mut received).await.unwrap();
        received
    });
    assert!(received == pattern(16 << 20));
}

#[test]
fn another_thread_of_start_tokio_binds_and_connects_on_the_stack() {
    let bed = testbed(2);
    kernel_server(&bed, 1, echo_back);
    let _stack = start_tasks(&bed, |_| std::future::pending()).unwrap();
    in_runtime(&bed.server, async || {
        let outgoing = TcpStream::connect(address(&bed.client)).await.unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let mut client = connect(&bed);
        client.write_all(b"!").unwrap();
        let (mut accepted, _) = listener.accept().await.unwrap();
        assert_eq!(accepted.read_u8().await.unwrap(), b'!');
        assert!(outgoing.as_kernel().is_none() && accepted.as_kernel().is_none());
    });
}

#[test]
fn a_task_that_blocks_holds_up_neither_acks_nor_what_it_wrote() {
    let bed = testbed(1);
    bed.server.enter(|| {
        let _stack = builder(&bed).install().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().build();
        runtime.unwrap().block_on(async {
            let listener = TcpListener::bind(("::", PORT)).await.unwrap();
            let mut client = connect(&bed);
            let (mut stream, _) = listener.accept().await.unwrap();
            stream.write_all(b"!").await.unwrap();
            // From here on the runtime's only thread is blocked.
            client.read_exact(&mut [0]).unwrap();
            client.write_all(&pattern(20_000)).unwrap();
            eventually("every byte was acknowledged", || {
                let queues = bed.client.run("ss -Htn").unwrap();
                queues.split_whitespace().nth(2) == Some("0")
            });
            assert_eq!(stream.status().unwrap().unread_bytes, 20_000);
        });
    });
}

#[test]
fn the_applications_threads_are_not_pinned() {
    let (bed, cpus) = (testbed(2), || thread::available_parallelism().unwrap());
    let before = cpus();
    in_runtime(&bed.server, async || {
        let _stack = builder(&bed).install().unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let task = tokio::spawn(async move {
            listener.accept().await.unwrap();
            thread::spawn(cpus).join().unwrap()
        });
        let _ = try_connect(&bed, address(&bed.server));
        assert_eq!([task.await.unwrap(), cpus()], [before; 2]);
    });
}

#[test]
fn several_tasks_accept_from_one_listener() {
    let bed = testbed(2);
    in_runtime(&bed.server, async || {
        let _stack = builder(&bed).install().unwrap();
        let listener = Arc::new(TcpListener::bind(("::", PORT)).await.unwrap());
        let acceptors: JoinSet<_> = (0..16)
            .map(|_| Arc::clone(&listener))
            .map(|listener| async move { listener.accept().await.unwrap() })
            .collect();
        let _clients: Vec<_> = (0..16).map(|_| connect(&bed)).collect();
        assert_eq!(acceptors.join_all().await.len(), 16);
    });
}

#[test]
fn a_panicking_task_resets_its_connection_even_through_halves() {
    let bed = testbed(1);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let client = connect(&bed);
        let (stream, _) = listener.accept().await.unwrap();
        let task = tokio::spawn(async move {
            let _halves = stream.into_split();
            panic!("this panic is part of the test");
        });
        task.await.unwrap_err();
        let error = read_all(&client).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        eventually("it was counted", || total(&stack, "worker", "panics") == 1);
    });
}

#[test]
fn a_stack_that_cannot_start_or_has_ended_is_an_error() {
    let bed = testbed(1);
    kernel_server(&bed, 1, echo_back);
    in_runtime(&bed.server, async || {
        let absent = Builder::new("absent0").install();
        assert_eq!(absent.unwrap_err().kind(), ErrorKind::NotFound);
        let stack = builder(&bed).install().unwrap();
        let second = builder(&bed).install();
        assert_eq!(second.unwrap_err().kind(), ErrorKind::AlreadyExists);

        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let mut stream = TcpStream::connect(address(&bed.client)).await.unwrap();
        let (waiting, is_waiting) = mpsc::channel();
        let waiters = tokio::spawn(async move {
            let signal = async { waiting.send(()).unwrap() };
            let (accepted, read, ()) = tokio::join!(listener.accept(), stream.read_u8(), signal);
            [accepted.unwrap_err().kind(), read.unwrap_err().kind()]
        });
        block_in_place(|| is_waiting.recv().unwrap());
        stack.shutdown(Duration::ZERO);
        let kinds = waiters.await.unwrap();
        assert_eq!(
            kinds,
            [ErrorKind::NotConnected, ErrorKind::ConnectionAborted]
        );

        drop(stack);
        shunt::tokio::stopping().await;
        let bound = TcpListener::bind(("::", PORT)).await;
        assert_eq!(bound.unwrap_err().kind(), ErrorKind::NotConnected);
        let outgoing = TcpStream::connect(address(&bed.client)).await;
        assert_eq!(outgoing.unwrap_err().kind(), ErrorKind::NotConnected);
    });
}

#[tokio::test]
async fn with_no_stack_a_services_own_test_runs_on_the_kernel() {
    let listener = TcpListener::bind("localhost:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(key_value_server(listener));
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(&[1, 42, 1, 43]).await.unwrap();
    assert_eq!(client.read_u16().await.unwrap(), 42);
    let status = client.status().unwrap();
    assert_eq!(status.state, shunt::TcpState::Established);
    assert!(status.mss > 500 && status.send_window > 0 && status.rtt.is_some());
    assert!(status.rto >= Duration::from_millis(200) && status.retransmissions == 0);
}
