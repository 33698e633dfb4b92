//! What a stopped, greedy or killed service does to its neighbour, and a killed daemon to its services.

use std::io::{ErrorKind, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::peer::{LAST_WORDS, Order, Peer, pattern};
use super::{BLOG, SHOP, Site};
use crate::support::server::{Outcome, TIMEOUT, eventually};

/// Its receive buffer is so small that what the service writes must wait at the server.
fn slow_reader(site: &Site, port: u16, order: Order) -> Outcome<Peer> {
    let socket = (site.0.client).enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))?;
    socket.set_recv_buffer_size(2048)?;
    socket.connect_timeout(&site.address(port).into(), TIMEOUT)?;
    Peer::greeted(socket.into(), order)
}

#[test]
fn a_killed_services_connections_end_as_on_linux_and_its_port_is_free_at_once() -> Outcome {
    let site = Site::new(2)?;
    let _daemon = site.daemon("")?;
    let _blog = site.service(BLOG, "blog")?;
    let mut neighbours = site.connect(BLOG.1, Order::Echo)?;
    for (port, name) in [(7000, "shop kernel"), (SHOP.1, "shop")] {
        let mut shop = site.service((SHOP.0, port), name)?;
        let mut idle = site.connect(port, Order::Echo)?;
        let mut behind = slow_reader(&site, port, Order::WriteSome)?;
        let mut ignored = site.connect(port, Order::Ignore)?;
        ignored.stream.write_all(b"unread")?;
        for line in ["has written", "has unread bytes"] {
            shop.process.wait_for_line(line, TIMEOUT)?;
        }
        shop.process.signal(libc::SIGKILL)?;
        shop.process.wait(TIMEOUT)?;

        let mut next = site.service((SHOP.0, port), &name.replace("shop", "next"))?;
        assert_eq!(site.connect(port, Order::Echo)?.greeting, "next");
        assert_eq!(idle.end(), Ok(()), "{name}");
        assert_eq!(ignored.end(), Err(ErrorKind::ConnectionReset), "{name}");
        behind.expect_pattern(LAST_WORDS)?;
        assert_eq!(behind.end(), Ok(()), "{name}");
        neighbours.echo(1000)?;
        next.process.signal(libc::SIGKILL)?;
        next.process.wait(TIMEOUT)?;
    }
    assert_eq!(site.kernel_opens()?, 4);
    eventually("the port is closed", || {
        let attempt = site
            .0
            .client
            .enter(|| TcpStream::connect(site.address(SHOP.1)));
        Ok(attempt.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused))
    })
}

#[test]
fn a_stopped_service_holds_up_nobody_and_loses_nothing() -> Outcome {
    const ROUNDS: usize = 100;
    let site = Site::new(1)?;
    let _daemon = site.daemon("")?;
    let (mut shop, _blog) = (site.service(SHOP, "shop")?, site.service(BLOG, "blog")?);
    let mut download = site.connect(SHOP.1, Order::Flood)?;
    let uploads = (0..100).map(|_| site.connect(SHOP.1, Order::Echo));
    let mut uploads = uploads.collect::<Outcome<Vec<_>>>()?;
    let (mut neighbours, mut waiting) = (site.connect(BLOG.1, Order::Echo)?, Vec::new());
    shop.while_stopped(|| {
        // Each segment is an event, so these overflow the event ring.
        for byte in pattern(ROUNDS) {
            (uploads.iter_mut()).try_for_each(|it| it.stream.write_all(&[byte]))?;
            neighbours.echo(100)?;
        }
        waiting.push(
            site.0
                .client
                .enter(|| TcpStream::connect(site.address(SHOP.1)))?,
        );
        site.assert_serves(BLOG.1, "blog")
    })?;
    (uploads.iter_mut()).try_for_each(|it| it.expect_pattern(ROUNDS))?;
    download.expect_pattern(8 << 20)?;
    Peer::greeted(waiting.remove(0), Order::Echo)?.echo(100)
}

#[test]
fn a_service_at_its_limit_of_connections_leaves_room_for_its_neighbour() -> Outcome {
    let site = Site::new(1)?;
    let _daemon = site.daemon("--max-connections 24 --max-connections-per-process 8")?;
    let (shop, _blog) = (site.service(SHOP, "shop")?, site.service(BLOG, "blog")?);
    let held = (0..8).map(|_| site.connect(SHOP.1, Order::Echo));
    let mut held = held.collect::<Outcome<Vec<_>>>()?;
    let more = site.0.client.enter(|| {
        let begin = |_| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
            // It is in progress, whether or not it will be let in.
            let _ = socket.connect(&site.address(SHOP.1).into());
            Ok(socket)
        };
        (0..40).map(begin).collect::<Outcome<Vec<_>>>()
    })?;
    for _ in 0..3 {
        site.assert_serves(BLOG.1, "blog")?;
    }
    assert_eq!(site.usage(&shop, "connections")?, 8);
    held.iter_mut().try_for_each(|peer| peer.echo(100))?;
    drop((held, more));
    eventually("the service has room again", || {
        Ok(site.usage(&shop, "connections")? == 0)
    })?;
    site.assert_serves(SHOP.1, "shop")
}

#[test]
fn a_service_at_its_limit_of_memory_leaves_room_for_its_neighbour() -> Outcome {
    const LIMIT: u64 = 1 << 20;
    let site = Site::new(1)?;
    let _daemon = site.daemon(&format!("--max-buffer-bytes-per-process {LIMIT}"))?;
    let (shop, _blog) = (site.service(SHOP, "shop")?, site.service(BLOG, "blog")?);
    let mut peers = Vec::new();
    for order in [Order::Flood, Order::Ignore] {
        for _ in 0..64 {
            let mut peer = slow_reader(&site, SHOP.1, order)?;
            if matches!(order, Order::Ignore) {
                peer.stream.set_nonblocking(true)?;
                peer.stream.write(&pattern(1 << 20)).map(drop)?;
            }
            peers.push(peer);
        }
    }
    eventually("the service is at its limit", || {
        Ok(site.usage(&shop, "buffer_bytes")?.as_u64() >= Some(LIMIT))
    })?;
    site.connect(BLOG.1, Order::Echo)?.echo(4 << 20)?;
    let used = site
        .usage(&shop, "buffer_bytes")?
        .as_u64()
        .ok_or("no figure")?;
    assert!(
        used <= 2 * LIMIT + peers.len() as u64 * (32 << 10),
        "{used}"
    );
    peers[0].expect_pattern(100_000)
}

#[test]
fn services_get_errors_when_the_daemon_dies_and_listen_again_when_it_is_back() -> Outcome {
    let site = Site::new(1)?;
    let mut daemon = site.daemon("")?;
    let services = [site.service(SHOP, "shop")?, site.service(BLOG, "blog")?];
    for signal in [libc::SIGKILL, libc::SIGTERM] {
        let errors = || {
            (services.each_ref()).map(|it| it.process.output().matches("ConnectionAborted").count())
        };
        let before = errors();
        let _reading = site.connect(SHOP.1, Order::Echo)?;
        let _writing = site.connect(BLOG.1, Order::Flood)?;
        daemon.process.signal(signal)?;
        daemon.process.wait(TIMEOUT)?;
        eventually("each service has an error", || {
            Ok(errors() == before.map(|it| it + 1))
        })?;

        // Meanwhile the kernel serves their ports, and it keeps the connections that it accepts.
        let over_ipv6 = (site.0.server.ipv6(), BLOG.1).into();
        let mut on_kernel = [
            site.connect(SHOP.1, Order::Echo)?,
            Peer::open(&site.0.client, over_ipv6, Order::Echo)?,
        ];
        daemon = site.daemon("--shutdown-timeout 0s")?;
        (services.iter()).try_for_each(|service| site.wait_for_listener(service))?;
        site.assert_serves(SHOP.1, "shop")?;
        site.assert_serves(BLOG.1, "blog")?;
        // The daemon looks at the kernel's connections several times in this.
        for _ in 0..4 {
            thread::sleep(Duration::from_millis(60));
            on_kernel.iter_mut().try_for_each(|it| it.echo(100_000))?;
        }
    }
    Ok(())
}
