//! `stats`, `conns` and `top`, and who may use them.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use serde_json::Value;
use shunt_testbed::{Process, Testbed, output_of};

use super::{Scratch, json, shunt, total};
use crate::start_errors::assert_refused;
use crate::support::http::{Connection, connect, greet};
use crate::support::peer::{Peer, flow_to};
use crate::support::server::*;

#[test]
fn stats_count_by_worker_and_drops_by_reason_in_each_namespace() -> Outcome {
    let (bed, other) = (Testbed::builder().queues(2).build()?, Testbed::new()?);
    let _server = Server::start(&bed, &format!("--deny {}", bed.client.ipv6()))?;
    assert_refused(
        shunt(&other.server, "stats"),
        "no server runs on server0",
        "shunt serve",
    );
    let _other = Server::start(&other, "")?;
    for _ in 0..7 {
        Connection::open(&bed.client, targets(&bed)[0])?.greet()?;
    }
    let stats = json(&bed.server, "stats")?;
    let workers = stats["workers"].as_array().ok_or("no workers")?;
    let requests = workers
        .iter()
        .filter_map(|worker| worker["counters"]["http"]["requests"].as_u64());
    assert_eq!((workers.len(), requests.sum()), (2, 7));
    assert_eq!(total(&bed.server, "tcp/passive_opens")?, 7);
    assert_eq!(total(&other.server, "http/requests")?, 0);

    let _denied = Process::spawn(crate::support::http::curl(
        &bed.client,
        targets(&bed)[1],
        "/",
    ))?;
    eventually("the drop is listed", || {
        let table = output_of(&mut shunt(&bed.server, "stats"))?;
        Ok(table
            .split_once("DROPS")
            .is_some_and(|(_, drops)| drops.contains("xdp.dropped_denied")))
    })
}

#[test]
fn conns_lists_every_connection_once_and_filters() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let _server = Server::start(&bed, "--idle-timeout 1h --header-timeout 1h")?;
    // More than a page for at least one worker.
    let open = (0..600).map(|index| connect(&bed.client, targets(&bed)[usize::from(index < 10)]));
    let streams = open.collect::<io::Result<Vec<_>>>()?;
    eventually("all are open", || {
        Ok(total(&bed.server, "tcp/connections")? == 600)
    })?;

    let peers = |filter: &str| -> Outcome<Vec<String>> {
        let list = json(&bed.server, &format!("conns {filter}"))?;
        let entries = list.as_array().into_iter().flatten();
        Ok(entries
            .filter_map(|entry| entry["peer"].as_str().map(String::from))
            .collect())
    };
    let expected: BTreeSet<_> = streams
        .iter()
        .map(|stream| stream.local_addr().unwrap().to_string())
        .collect();
    assert_eq!(BTreeSet::from_iter(peers("")?), expected);
    for (filter, count) in [
        ("--state established", 600),
        ("--state close-wait,fin-wait-2", 0),
        ("--peer 2001:db8::/64", 10),
        ("--peer 198.18.0.2 --port 8080", 590),
        ("--port 1", 0),
        ("--limit 300", 300),
    ] {
        assert_eq!(peers(filter)?.len(), count, "{filter}");
    }
    let table = output_of(&mut shunt(&bed.server, "conns --peer 198.18.0.2 --limit 1"))?;
    for part in ["\nestablished ", " 198.18.0.1:8080 ", " mss:1448 cwnd:10 "] {
        assert!(table.contains(part), "{table}");
    }
    Ok(())
}

#[test]
fn conns_lists_half_open_and_time_wait_entries_when_asked() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let _server = Server::start(&bed, "--xdp-cookies never --linger-timeout 1h")?;
    let (target, peer) = (targets(&bed)[0], Peer::new(&bed)?);
    // More than a page of each for at least one worker.
    let mut closed = BTreeSet::new();
    for _ in 0..600 {
        let mut stream = connect(&bed.client, target)?;
        stream.write_all(b"GET /plaintext HTTP/1.0\r\n\r\n")?;
        io::copy(&mut stream, &mut io::sink())?;
        closed.insert(stream.local_addr()?.to_string());
    }
    eventually("all have closed", || {
        Ok(total(&bed.server, "tcp/connections")? == 0)
    })?;
    for index in 0..600 {
        peer.open(&flow_to(target, index))?;
    }
    let mut open = Connection::open(&bed.client, targets(&bed)[1])?;
    open.greet()?;

    let list = |filter: &str| -> Outcome<Vec<Value>> {
        Ok(serde_json::from_value(json(
            &bed.server,
            &format!("conns {filter}"),
        )?)?)
    };
    // The client's kernel may have used a port twice.
    let waiting = list("--state time-wait")?;
    let peers = waiting
        .iter()
        .filter_map(|entry| entry["peer"].as_str().map(String::from));
    assert_eq!((waiting.len(), &peers.collect()), (closed.len(), &closed));
    assert!((1..=240_000_000).contains(&waiting[0]["timer_us"].as_u64().ok_or("no timer")?));
    for (filter, count) in [
        ("", 1),
        ("--state syn-recv", 600),
        ("--all", 601 + closed.len()),
        ("--all --state established", 1),
        ("--all --peer 198.18.0.50 --port 10007", 1),
        ("--all --limit 700", 700),
    ] {
        assert_eq!(list(filter)?.len(), count, "{filter}");
    }
    let table = output_of(&mut shunt(&bed.server, "conns -a"))?;
    for part in ["\nsyn-recv ", "\ntime-wait ", " timer:"] {
        assert!(table.contains(part), "{table}");
    }
    Ok(())
}

#[test]
fn only_the_owner_is_answered() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--user nobody")?;
    assert_eq!(total(&bed.server, "http/requests")?, 0);
    let name = format!("shunt/if:{}", bed.server.ifindex()?);
    let answer = bed.server.enter(|| {
        // SAFETY: takes no pointers. Unlike libc's wrapper, the bare call changes only this thread.
        let outcome = unsafe { libc::syscall(libc::SYS_setresuid, 65534, 65534, 0) };
        assert_eq!(outcome, 0);
        let mut stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(&name)?)?;
        let _ = stream.write_all(b"\"stats\"\n");
        io::BufRead::lines(io::BufReader::new(stream))
            .next()
            .ok_or(io::ErrorKind::UnexpectedEof)?
    })?;
    assert!(answer.contains("only the server's owner"), "{answer}");
    Ok(())
}

#[test]
fn top_shows_a_live_server_in_a_terminal_and_quits_on_q() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    assert_refused(
        shunt(&bed.server, "top"),
        "needs a terminal",
        "stats --json",
    );
    let mut connection = Connection::open(&bed.client, targets(&bed)[0])?;
    watch_top(&bed, "requests/s", || connection.greet())?;
    greet(&bed.client, targets(&bed)[0])
}

/// Repeats `work` until `top` shows a round-trip time, the client and a rate after `label`.
pub fn watch_top(bed: &Testbed, label: &str, mut work: impl FnMut() -> Outcome) -> Outcome {
    wait_for_top(bed, |screen| {
        work()?;
        let words: Vec<_> = screen.split_whitespace().collect();
        let after = |label: &str| {
            words
                .windows(2)
                .find(|pair| pair[0] == label)
                .map(|pair| pair[1])
        };
        let has_client = after(&format!("{}/32", bed.client.ipv4())) == Some("1");
        Ok(has_client
            && after("sampled") == Some("1")
            && after(label).is_some_and(|rate| rate != "0"))
    })
}

/// Runs `top` in a terminal of 80 by 24 until its screen is right, and quits it.
pub fn wait_for_top(bed: &Testbed, mut is_right: impl FnMut(&str) -> Outcome<bool>) -> Outcome {
    let socket = Scratch::new();
    let tmux = |line: &str| {
        bed.server
            .command_line(&format!("tmux -u -f /dev/null -S {socket} {line}"))
    };
    let _terminal = Process::spawn(tmux("-D"))?;
    eventually("tmux listens", || {
        Ok(output_of(&mut tmux("-N list-sessions")).is_ok())
    })?;
    let top = [SHUNT, "top", "--iface", "server0", "--interval", "200ms"];
    output_of(tmux("-N new-session -d -x 80 -y 24").args(top))?;

    eventually("top shows what is expected", || {
        is_right(&output_of(&mut tmux("capture-pane -p"))?)
    })?;
    output_of(&mut tmux("send-keys q"))?;
    eventually("top ends", || {
        Ok(output_of(&mut tmux("-N has-session")).is_err())
    })
}
