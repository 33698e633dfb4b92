//! `Builder::replace`, for services of both APIs.

use std::io::Read;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use shunt::{Connection, Handler, Stack, SynCookies};
use shunt_testbed::{Process, Testbed};
use tokio::sync::Notify;

use crate::examples::run_example;
use crate::support::*;

fn draining(stack: &Stack) -> u64 {
    total(stack, "kernel", "draining_processes")
}

#[test]
fn wrk_sees_no_error_while_the_https_example_is_replaced() {
    let bed = testbed(2);
    let mut servers = vec![run_example(&bed, "https", "")];
    let line = format!(
        "wrk -t 1 -c 8 -d 600s --timeout 60s https://{}/plaintext",
        address(&bed.server)
    );
    let mut wrk = Process::spawn(bed.client.command_line(&line)).unwrap();
    for _ in 0..5 {
        thread::sleep(Duration::from_millis(100));
        servers.push(run_example(&bed, "https", ""));
        let mut old = servers.remove(0);
        assert!(
            old.wait(PATIENCE * 2).unwrap().success(),
            "{}",
            old.output()
        );
    }
    wrk.signal(libc::SIGINT).unwrap();
    wrk.wait(PATIENCE).unwrap();
    let report = wrk.output();
    assert!(
        report.contains("requests in") && !report.contains("errors"),
        "{report}"
    );
    let reopened = bed.client.kernel_counter("TcpActiveOpens").unwrap();
    assert!(reopened > 8, "{reopened}");
}

/// A service that listens only once it is told to, or fails then.
fn start_late(bed: &Testbed, go: &Arc<Notify>, fails: bool) -> Stack {
    let go = Arc::clone(go);
    let main = move |_| {
        let go = Arc::clone(&go);
        async move {
            go.notified().await;
            if fails {
                return Err(std::io::Error::other("no database"));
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
fn a_draining_stack_hears_of_it_and_can_still_dial() {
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
    let dial = |stack: &Stack| {
        let remote = address(&bed.client);
        stack
            .call(0, move |_: &mut Polite, worker| {
                worker.connect(remote, ()).map(drop)
            })
            .unwrap()
            .unwrap();
        let stream = upstream.accept().unwrap().0;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    };
    let old = start();
    let mut before = dial(&old);
    assert_echoes(&before);
    let new = start();
    let mut goodbye = [0; 3];
    before.read_exact(&mut goodbye).unwrap();
    assert_eq!(&goodbye, b"bye");
    // More than the ports that it had reserved.
    let mut streams: Vec<_> = (0..80).flat_map(|_| [dial(&old), dial(&new)]).collect();
    streams.push(before);
    streams.iter().for_each(assert_echoes);
    assert_eq!(bed.server.kernel_counter("TcpInSegs").unwrap(), 0);
    drop(streams);
    old.wait().unwrap();
    assert_echoes(&dial(&new));
}
