//! Replacing the daemon under its services, and a service under its clients.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::{io, thread};

use shunt_testbed::Process;

use super::super::shunt;
use super::peer::{ORIGIN_PORT, Order};
use super::{BLOG, SHOP, Site, as_member, assert_says};
use crate::start_errors::assert_refused;
use crate::support::http::greet;
use crate::support::server::{Outcome, PORT, Server, TIMEOUT, eventually, serve_command};

/// Runs `work` while clients open and verify one connection after another to each port. None may
/// fail. `work` is given a function that waits for some more of them.
fn under_load(
    site: &Site,
    ports: &[u16],
    work: impl FnOnce(&dyn Fn() -> Outcome) -> Outcome,
) -> Outcome {
    /// Ends the load even if `work` panics.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (has_stopped, served) = (AtomicBool::new(false), AtomicU32::new(0));
    let load = |port| {
        let _stop = Stop(&has_stopped);
        while !has_stopped.load(SeqCst) {
            site.connect(port, Order::Echo)?.echo(3000)?;
            served.fetch_add(1, SeqCst);
        }
        Outcome::Ok(())
    };
    let some_more = || {
        let wanted = served.load(SeqCst) + 20;
        eventually("clients are served", || {
            Ok(served.load(SeqCst) >= wanted || has_stopped.load(SeqCst))
        })
    };
    thread::scope(|scope| {
        let clients = Vec::from_iter(ports.iter().map(|port| scope.spawn(|| load(*port))));
        let stop = Stop(&has_stopped);
        let outcome = some_more().and_then(|()| work(&some_more));
        drop(stop);
        (clients.into_iter()).try_for_each(|client| client.join().unwrap())?;
        outcome
    })
}

#[test]
fn replacing_the_daemon_under_load_keeps_every_connection() -> Outcome {
    let site = Site::new(2)?;
    let mut daemons = vec![site.daemon("")?];
    let _services = [site.service(SHOP, "shop")?, site.service(BLOG, "blog")?];
    let origin = (site.0.client).listen((site.0.client.ipv4(), ORIGIN_PORT))?;
    let (mut kept, mut downloads) = (Vec::new(), Vec::new());
    under_load(&site, &[SHOP.1, BLOG.1], |some_more| {
        for _ in 0..3 {
            downloads.push(site.connect(BLOG.1, Order::Flood)?);
            kept.push(site.connect(SHOP.1, Order::Echo)?);
            kept.push(site.connect(SHOP.1, Order::Proxy)?);
            let (outgoing, _) = origin.accept()?;
            thread::spawn(move || io::copy(&mut &outgoing, &mut &outgoing));
            daemons.push(site.daemon("--replace")?);
            some_more()?;
            kept.iter_mut().try_for_each(|peer| peer.echo(50_000))?;
        }
        Ok(())
    })?;
    (downloads.iter_mut()).try_for_each(|peer| peer.expect_pattern(2 << 20))?;
    assert!(daemons.iter_mut().all(|daemon| daemon.process.is_running()));
    drop((kept, downloads));
    for old in &mut daemons[..3] {
        assert!(old.process.wait(TIMEOUT)?.success());
    }
    site.assert_serves(SHOP.1, "shop")?;
    for counter in ["TcpPassiveOpens", "TcpActiveOpens"] {
        assert_eq!(site.0.server.kernel_counter(counter)?, 0, "{counter}");
    }
    Ok(())
}

#[test]
fn a_service_that_is_stopped_during_a_replacement_keeps_its_port_and_its_connections() -> Outcome {
    let site = Site::new(1)?;
    let mut daemons = vec![site.daemon("")?];
    let mut shop = site.service(SHOP, "shop")?;
    let mut kept = site.connect(SHOP.1, Order::Echo)?;
    shop.while_stopped(|| {
        for _ in 0..2 {
            daemons.push(site.daemon("--replace")?);
        }
        // It has no connection to stay for.
        assert!(daemons[1].process.wait(TIMEOUT)?.success());
        Ok(())
    })?;
    site.assert_serves(SHOP.1, "shop")?;
    kept.echo(1000)
}

#[test]
fn a_server_and_a_daemon_do_not_replace_each_other() -> Outcome {
    let site = Site::new(1)?;
    let mut server = Server::start(&site.0, "")?;
    assert_refused(
        site.daemon_command("", "--replace"),
        "keeps serving",
        "stop it first",
    );
    greet(&site.0.client, site.address(PORT))?;
    server.process.signal(libc::SIGTERM)?;
    server.process.wait(TIMEOUT)?;

    let _daemon = site.daemon("")?;
    let _shop = site.service(SHOP, "shop")?;
    let serve = serve_command(&site.0, "", "--listen 80 --replace");
    assert_refused(serve, "keeps serving", "stop it first");
    for (flags, is_ready) in [("", false), ("--daemon", true)] {
        let mut doctor =
            Process::spawn(shunt(&site.0.server, &format!("doctor --replace {flags}")))?;
        assert_eq!(
            doctor.wait(TIMEOUT)?.success(),
            is_ready,
            "{}",
            doctor.output()
        );
    }
    site.assert_serves(SHOP.1, "shop")
}

#[test]
fn a_new_process_of_the_same_user_takes_the_port_only_if_it_asks() -> Outcome {
    let site = Site::new(2)?;
    let _daemon = site.daemon("")?;
    let mut old = site.service(SHOP, "old replace")?;
    let mut kept = site.connect(SHOP.1, Order::Echo)?;
    assert_says(
        &site.refusal(&as_member(SHOP.0), "7001 new")?,
        &["AddrInUse"],
    );
    let mut new = None;
    under_load(&site, &[SHOP.1; 2], |some_more| {
        new = Some(site.service(SHOP, "new replace")?);
        old.process.wait_for_line("draining", TIMEOUT)?;
        some_more()
    })?;
    site.assert_serves(SHOP.1, "new")?;
    kept.echo(1000)?;
    drop(kept);
    assert!(old.process.wait(TIMEOUT)?.success());
    site.assert_serves(SHOP.1, "new")
}

#[test]
fn processes_of_one_user_share_a_port_with_reuseport() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let first = site.service(SHOP, "first reuseport")?;
    let _second = site.service(SHOP, "second reuseport")?;
    assert_says(
        &site.refusal(&as_member(BLOG.0), "7001 blog reuseport")?,
        &["AddrInUse"],
    );
    let mut greetings = BTreeSet::new();
    eventually("both have had a client", || {
        greetings.insert(site.connect(SHOP.1, Order::Echo)?.greeting);
        Ok(greetings.len() == 2)
    })?;
    drop(first);
    site.wait_for_processes(1)?;
    (0..8).try_for_each(|_| site.assert_serves(SHOP.1, "second"))
}
