//! What a tokio service's end waits for, and what it does not.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use shunt::tokio::{TcpListener, TcpStream, stopping};
use shunt_testbed::Testbed;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::support::*;

const CLEAN_UP: Duration = Duration::from_millis(300);

async fn accept_for_ever(listener: &TcpListener) -> io::Result<()> {
    loop {
        listener.accept().await?;
    }
}

/// Shuts a stack down with no limit, and says whether every main future ran to its end.
fn all_finish<F: Future<Output = io::Result<()>> + 'static>(
    main: impl Fn() -> F + Send + Sync + 'static,
    before_shutdown: impl FnOnce(),
) -> bool {
    let (bed, finished) = (testbed(2), Arc::new(AtomicUsize::new(0)));
    let count = Arc::clone(&finished);
    let stack = start_tasks(&bed, move |_| {
        let (main, count) = (main(), Arc::clone(&count));
        async move { main.await.inspect(|()| _ = count.fetch_add(1, SeqCst)) }
    });
    let stack = stack.unwrap();
    before_shutdown();
    stack.shutdown(Duration::MAX);
    assert_detaches(&bed);
    stack.wait().unwrap();
    finished.load(SeqCst) == stack.cpus().len()
}

#[test]
fn clean_up_after_a_graceful_shutdown_finishes() {
    let with_axum = async || {
        let listener = TcpListener::bind(("::", PORT)).await?;
        let server = axum::serve(listener, axum::Router::new());
        server.with_graceful_shutdown(stopping()).await?;
        sleep(CLEAN_UP).await;
        Ok(())
    };
    assert!(all_finish(with_axum, || {}));

    let with_no_listener = async || {
        stopping().await;
        sleep(CLEAN_UP).await;
        Ok(())
    };
    assert!(all_finish(with_no_listener, || {}));

    let (tell, told) = tokio::sync::watch::channel(false);
    let with_own_signal = move || {
        let mut told = told.clone();
        async move {
            let listener = TcpListener::bind(("::", PORT)).await?;
            tokio::select! {
                outcome = accept_for_ever(&listener) => outcome?,
                _ = told.wait_for(|told| *told) => {}
            }
            sleep(CLEAN_UP).await;
            Ok(())
        }
    };
    assert!(all_finish(with_own_signal, || tell.send(true).unwrap()));
}

#[test]
fn a_main_that_will_never_return_is_not_waited_for() {
    let accepting = async || {
        tokio::spawn(stopping());
        accept_for_ever(&TcpListener::bind(("::", PORT)).await?).await
    };
    assert!(!all_finish(accepting, || {}));
    assert!(!all_finish(std::future::pending, || {}));
}

#[test]
fn clean_up_is_cut_off_at_the_end_of_the_grace() {
    let bed = testbed(1);
    let stack = start_tasks(&bed, async |_| {
        stopping().await;
        std::future::pending().await
    });
    stack.as_ref().unwrap().shutdown(CLEAN_UP);
    assert_detaches(&bed);
}

/// The end of the grace would reset the connection.
fn assert_closed_in_order(listener: &std::net::TcpListener) {
    assert_eq!(read_all(&listener.accept().unwrap().0).unwrap(), b"");
}

fn upstream(bed: &Testbed) -> std::net::TcpListener {
    let bind = || std::net::TcpListener::bind(address(&bed.client));
    bed.client.enter(bind).unwrap()
}

async fn leave_idle_in_a_pool(server: std::net::SocketAddr) -> io::Result<()> {
    let mut stream = TcpStream::connect(server).await?;
    tokio::spawn(async move { stream.read_u8().await });
    Ok(())
}

#[test]
fn idle_pooled_connections_are_closed_at_exit_and_not_waited_for() {
    let bed = testbed(2);
    let (listener, server) = (upstream(&bed), address(&bed.client));
    let stack = start_tasks(&bed, move |_| leave_idle_in_a_pool(server)).unwrap();
    stack.wait().unwrap();
    for _ in stack.cpus() {
        assert_closed_in_order(&listener);
    }
    drop(stack);

    in_runtime(&bed.server, async || {
        let _stack = builder(&bed).install().unwrap();
        leave_idle_in_a_pool(server).await.unwrap();
    });
    assert_closed_in_order(&listener);
}

#[test]
fn an_upload_that_a_closed_window_holds_up_is_not_taken_for_idle() {
    let bed = testbed(1);
    let (listener, server) = (upstream(&bed), address(&bed.client));
    let stack = start_tasks(&bed, move |_| async move {
        let mut stream = TcpStream::connect(server).await?;
        tokio::spawn(async move { stream.write_all(&pattern(32 << 20)).await });
        Ok(())
    });
    let stream = listener.accept().unwrap().0;
    thread::sleep(2 * CLEAN_UP);
    assert!(read_all(&stream).unwrap() == pattern(32 << 20));
    stack.unwrap().wait().unwrap();
}

#[test]
fn an_outgoing_connection_may_pause_while_main_still_runs() {
    let bed = testbed(1);
    let (listener, server) = (upstream(&bed), address(&bed.client));
    let stack = start_tasks(&bed, move |_| async move {
        let ours = TcpListener::bind(("::", PORT)).await?;
        let mut stream = TcpStream::connect(server).await?;
        tokio::spawn(async move {
            stopping().await;
            sleep(CLEAN_UP).await;
            stream.write_u8(b'!').await
        });
        accept_for_ever(&ours).await
    });
    let (stack, stream) = (stack.unwrap(), listener.accept().unwrap().0);
    stack.shutdown(Duration::MAX);
    assert_eq!(read_all(&stream).unwrap(), b"!");
    stack.wait().unwrap();
}

#[test]
fn a_pooled_connection_stays_while_a_request_is_being_served() {
    let bed = testbed(1);
    kernel_server(&bed, 1, echo_back);
    let server = address(&bed.client);
    let stack = start_tasks(&bed, move |_| async move {
        let (mut client, _) = TcpListener::bind(("::", PORT)).await?.accept().await?;
        let mut pooled = TcpStream::connect(server).await?;
        tokio::spawn(async move {
            sleep(CLEAN_UP).await;
            pooled.write_u8(b'!').await?;
            client.write_u8(pooled.read_u8().await?).await
        });
        Ok(())
    });
    assert_eq!(read_all(&connect(&bed)).unwrap(), b"!");
    stack.unwrap().wait().unwrap();
}

#[test]
fn what_install_wrote_is_delivered_after_main_has_returned() {
    let bed = testbed(1);
    let listener = upstream(&bed);
    thread::scope(|scope| {
        let reader = scope.spawn(|| read_all(&listener.accept().unwrap().0).unwrap());
        let mut kept = in_runtime(&bed.server, async || {
            let _stack = builder(&bed).install().unwrap();
            let mut stream = TcpStream::connect(address(&bed.client)).await.unwrap();
            stream.write_all(&pattern(8 << 20)).await.unwrap();
            stream
        });
        assert!(reader.join().unwrap() == pattern(8 << 20));
        let late = in_runtime(&bed.server, async || kept.write_u8(0).await);
        assert_eq!(late.unwrap_err().kind(), ErrorKind::ConnectionAborted);
    });
}

#[test]
fn install_can_still_dial_while_it_cleans_up() {
    let bed = testbed(2);
    kernel_server(&bed, 1, echo_back);
    in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        stack.shutdown(Duration::MAX);
        stopping().await;
        drop(listener);
        sleep(CLEAN_UP).await;
        let mut stream = TcpStream::connect(address(&bed.client)).await.unwrap();
        stream.write_u8(7).await.unwrap();
        assert_eq!(stream.read_u8().await.unwrap(), 7);
    });
    assert_detaches(&bed);
}
