//! At a limit new work is refused, and the connections that are open go on.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::time::Duration;

use shunt_testbed::Testbed;

use crate::faults::Transfer;
use crate::operations::total;
use crate::support::http::{Connection, HELLO, connect, greet};
use crate::support::peer::{Peer, flow_to};
use crate::support::server::*;

/// Asks for more than all buffers hold, and reads none of it.
fn stalled_reader(bed: &Testbed) -> Outcome<TcpStream> {
    let mut stream = connect(&bed.client, targets(bed)[0])?;
    stream.write_all(b"GET /bytes/1000000000 HTTP/1.1\r\nHost: test\r\n\r\n")?;
    Ok(stream)
}

#[test]
fn a_connection_beyond_the_limit_waits_for_a_free_place() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--max-connections 3")?;
    let target = targets(&bed)[0];
    let mut open = Vec::new();
    for index in 0..3 {
        open.push(Connection::open(&bed.client, target)?);
        open[index].greet()?;
    }
    let limit = Duration::from_millis(300);
    let refused = (bed.client).enter(|| TcpStream::connect_timeout(&target, limit));
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::TimedOut);
    open.iter_mut().try_for_each(Connection::greet)?;
    open.pop();
    greet(&bed.client, target)
}

#[test]
fn syns_cannot_take_the_ring_from_a_connection_that_is_open() -> Outcome {
    const FRAMES: u32 = 1024;
    let bed = Testbed::new()?;
    let mut server = Server::start(
        &bed,
        &format!("--xdp-cookies never --receive-frames {FRAMES}"),
    )?;
    let (peer, target) = (Peer::new(&bed)?, targets(&bed)[0]);
    let mut open = Connection::open(&bed.client, target)?;
    open.greet()?;
    server.while_stopped(|| {
        (0..3 * FRAMES).try_for_each(|source| peer.send_syn(&flow_to(target, source)))?;
        Ok(open.request("/plaintext")?)
    })?;
    assert_eq!(open.reply()?, HELLO.as_bytes());
    let shed = total(&bed.server, "xdp/dropped_overload")?;
    assert_eq!(shed, u64::from(3 * FRAMES - FRAMES / 2));
    for lost in ["ring/rx_dropped", "ring/rx_ring_full"] {
        assert_eq!(total(&bed.server, lost)?, 0, "{lost}");
    }
    greet(&bed.client, target)
}

#[test]
fn readers_that_hold_all_buffer_memory_do_not_shut_out_others() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--max-buffer-bytes 1MiB")?;
    let mut older = Connection::open(&bed.client, targets(&bed)[0])?;
    let stalled: Vec<_> = (0..200)
        .map(|_| stalled_reader(&bed))
        .collect::<Outcome<_>>()?;
    stalled[0].peek(&mut [0])?;
    older.greet()?;
    greet(&bed.client, targets(&bed)[1])
}

#[test]
fn a_slow_header_and_a_stopped_reader_are_cut_off() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--header-timeout 300ms --stall-timeout 300ms")?;
    let mut slow = connect(&bed.client, targets(&bed)[0])?;
    slow.write_all(b"GET /plaintext HTTP/1.1\r\nHo")?;
    let stopped = stalled_reader(&bed)?;
    assert!(io::read_to_string(slow)?.starts_with("HTTP/1.1 408 "));
    eventually("the reader is reset", || {
        Ok(stopped.take_error()?.is_some())
    })
}

#[test]
fn a_heavy_connection_does_not_starve_the_others_on_its_worker() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let heavy = Transfer::start(&bed, targets(&bed)[0])?;
    let mut light = Connection::open(&bed.client, targets(&bed)[0])?;
    (0..100).try_for_each(|_| light.greet())?;
    heavy.assert_goes_on()
}

#[test]
fn clients_beyond_the_limit_on_neighbours_are_served_without_an_entry() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--max-neighbours 4")?;
    let (peer, target) = (Peer::new(&bed)?, targets(&bed)[0]);
    let entries =
        || -> Outcome<usize> { Ok(bed.server.run("ip -4 neighbour show")?.lines().count()) };
    for source in 0..40 {
        peer.request(&peer.open(&flow_to(target, source * 50_000))?)?;
    }
    eventually("the first are asked for", || Ok(entries()? >= 4))?;
    assert_eq!(entries()?, 4);
    Ok(())
}
