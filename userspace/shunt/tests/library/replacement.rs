//! `Builder::replace`, for services of both APIs.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{mem, thread};

use shunt::{Connection, Handler, Stack, SynCookies};
use shunt_testbed::{Footprint, Testbed, unnoticed};
use tokio::sync::Notify;

use crate::examples::run_example;
use crate::support::*;

fn draining(stack: &Stack) -> u64 {
    total(stack, "kernel", "draining_processes")
}

#[test]
fn no_client_notices_and_nothing_grows_while_the_https_example_is_replaced() -> io::Result<()> {
    let bed = testbed(2);
    let mut server = run_example(&bed, "https", "");
    let first = Footprint::of(&*bed.server, &server)?;
    let mut replace = || {
        let mut old = mem::replace(&mut server, run_example(&bed, "https", ""));
        assert!(old.wait(TIMEOUT * 2)?.success(), "{}", old.output());
        io::Result::Ok(())
    };
    let origin = format!("https://{}", address(&bed.server));
    let whole = pattern(8 << 20);
    let download = || {
        let line = format!("curl -sSfk --max-time 60 {origin}/download");
        let curl = bed.client.command_line(&line).output()?;
        let complaint = String::from_utf8_lossy(&curl.stderr);
        assert!(curl.status.success() && curl.stdout == whole, "{complaint}");
        Ok(())
    };
    unnoticed(
        &bed.client,
        &format!("{origin}/plaintext"),
        download,
        || {
            (0..5).try_for_each(|_| {
                thread::sleep(Duration::from_millis(100));
                replace()
            })
        },
    )?;
    // One more, which like the first has had no load.
    replace()?;
    first.wait_for_no_more_in(&*bed.server, &server, TIMEOUT)
}

/// A service that listens only once it is told to, or fails then.
fn start_late(bed: &Testbed, go: &Arc<Notify>, fails: bool) -> Stack {
    let go = Arc::clone(go);
    let main = move |_| {
        let go = Arc::clone(&go);
        async move {
            go.notified().await;
            if fails {
                return Err(io::Error::other("no database"));
            }
            let listener =
                shunt::tokio::TcpListener::bind(SocketAddr::from(([0; 16], PORT))).await?;
            loop {
                drop(listener.accept().await?);
            }
        }
    };
    bed.server
        .enter(|| builder(bed).replace(true).start_tokio(main))
        .unwrap()
}

#[test]
fn the_old_stack_accepts_until_the_new_one_listens() {
    let (bed, go) = (testbed(1), Arc::new(Notify::new()));
    let old = start_echo(&bed);
    let kept = connect(&bed);

    let failing = start_late(&bed, &go, true);
    assert_echoes(&connect(&bed));
    go.notify_one();
    assert!(failing.wait().is_err());
    assert_echoes(&kept);
    assert_echoes(&connect(&bed));

    let new = start_late(&bed, &go, false);
    assert_echoes(&connect(&bed));
    go.notify_one();
    assert!(new.wait_until_ready());
    assert_eq!(read_all(&connect(&bed)).unwrap(), b"");
    assert_echoes(&kept);
    drop(kept);
    old.wait().unwrap();
    eventually("nothing drains", || draining(&new) == 0);
}

#[test]
fn the_oldest_stack_keeps_its_connections_until_the_newest_listens() {
    let (bed, go) = (testbed(1), Arc::new(Notify::new()));
    let _oldest = start_echo(&bed);
    let kept = connect(&bed);
    let _serving = start(&bed, builder(&bed).listen(PORT).replace(true), || Echo);
    let _newest = start_late(&bed, &go, false);
    assert_echoes(&kept);
    assert_echoes(&connect(&bed));
}

#[test]
fn the_old_stack_redeems_its_cookies_until_the_new_one_listens() {
    let (bed, go) = (testbed(2), Arc::new(Notify::new()));
    let with_cookies = builder(&bed).listen(PORT).syn_cookies(SynCookies::Always);
    let _old = start(&bed, with_cookies, || Echo);
    let _new = start_late(&bed, &go, false);
    (0..8).for_each(|_| assert_echoes(&connect(&bed)));
}

/// The other worker has its queue first, and hands every frame to the one that listens.
#[test]
fn a_slow_worker_resets_nothing_that_is_handed_to_it() {
    let bed = testbed(2);
    let _old = start_echo(&bed);
    let kept: Vec<_> = (0..24).map(|_| connect(&bed)).collect();
    let main = |worker| async move {
        if worker == 0 {
            let address = SocketAddr::from(([0; 16], PORT));
            let _listener = shunt::tokio::TcpListener::bind(address).await?;
            for _ in 0..8 {
                tokio::task::yield_now().await;
                thread::sleep(Duration::from_millis(200));
            }
            shunt::tokio::stopping().await;
        }
        Ok(())
    };
    let start = || builder(&bed).replace(true).start_tokio(main);
    let has_started = AtomicBool::new(false);
    let _new = thread::scope(|scope| {
        for stream in &kept {
            scope.spawn(|| {
                while !has_started.load(Ordering::Relaxed) {
                    assert_echoes(stream);
                }
                assert_echoes(stream);
            });
        }
        let new = bed.server.enter(start);
        has_started.store(true, Ordering::Relaxed);
        new.unwrap()
    });
}

#[test]
fn a_blocked_worker_calls_the_replacement_off() {
    let bed = testbed(1);
    let _old = start_echo(&bed);
    let kept = connect(&bed);
    let is_over = Arc::new(AtomicBool::new(false));
    let blocker = Arc::clone(&is_over);
    let main = move |_| {
        let is_over = Arc::clone(&blocker);
        async move {
            tokio::task::yield_now().await;
            while !is_over.load(Ordering::Relaxed) {
                thread::sleep(Duration::from_millis(10));
            }
            Ok(())
        }
    };
    let outcome = (bed.server).enter(|| builder(&bed).replace(true).start_tokio(main));
    assert_echoes(&kept);
    is_over.store(true, Ordering::Relaxed);
    let error = outcome.unwrap_err().to_string();
    assert!(
        error.contains("keeps serving: a worker of the new"),
        "{error}"
    );
    assert_echoes(&connect(&bed));
}

/// Echoes, and says goodbye when the stack stops.
struct Polite;

impl Handler for Polite {
    type State = ();

    fn data(&mut self, connection: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        connection.send(bytes)
    }

    fn stopping(&mut self, connection: &mut Connection<'_>, _: &mut ()) {
        connection.send(b"bye");
    }
}

#[test]
fn a_draining_stack_hears_of_it_and_can_still_connect() {
    let bed = testbed(2);
    let upstream = bed
        .client
        .enter(|| TcpListener::bind(address(&bed.client)))
        .unwrap();
    let start = || {
        bed.server
            .enter(|| builder(&bed).listen(PORT).replace(true).start(|_| Polite))
            .unwrap()
    };
    let connect_out = |stack: &Stack| {
        let remote = address(&bed.client);
        stack
            .call(0, move |_: &mut Polite, worker| {
                worker.connect(remote, ()).map(drop)
            })
            .unwrap()
            .unwrap();
        let stream = upstream.accept().unwrap().0;
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream
    };
    let old = start();
    let mut before = connect_out(&old);
    assert_echoes(&before);
    let new = start();
    let mut goodbye = [0; 3];
    before.read_exact(&mut goodbye).unwrap();
    assert_eq!(&goodbye, b"bye");
    // More than the ports that it had reserved.
    let mut streams: Vec<_> = (0..80)
        .flat_map(|_| [connect_out(&old), connect_out(&new)])
        .collect();
    streams.push(before);
    streams.iter().for_each(assert_echoes);
    assert_eq!(bed.server.kernel_counter("TcpInSegs").unwrap(), 0);
    drop(streams);
    old.wait().unwrap();
    assert_echoes(&connect_out(&new));
}

/// Echoes, but is busy for a while after a `!`.
struct Slow(Arc<AtomicBool>);

impl Handler for Slow {
    type State = ();

    fn data(&mut self, connection: &mut Connection, _: &mut (), bytes: &[u8]) -> usize {
        if bytes == b"!" {
            self.0.store(true, Ordering::Relaxed);
            thread::sleep(Duration::from_millis(300));
        }
        connection.send(bytes)
    }
}

#[test]
fn the_new_stack_stays_to_send_a_busy_old_ones_resets() {
    let (bed, is_busy) = (testbed(1), Arc::new(AtomicBool::new(false)));
    let flag = Arc::clone(&is_busy);
    let old = start(&bed, builder(&bed).listen(PORT), move || {
        Slow(Arc::clone(&flag))
    });
    let (mut silent, mut slow) = (connect(&bed), connect(&bed));
    assert_echoes(&silent);
    assert_echoes(&slow);
    let new = start(&bed, builder(&bed).listen(PORT).replace(true), || Echo);
    slow.write_all(b"!").unwrap();
    eventually("the old one is busy", || is_busy.load(Ordering::Relaxed));
    new.shutdown(Duration::ZERO);
    let end = silent.read(&mut [0]).map_err(|error| error.kind());
    assert_eq!(end, Err(io::ErrorKind::ConnectionReset));
    assert!(old.wait().is_err());
}
