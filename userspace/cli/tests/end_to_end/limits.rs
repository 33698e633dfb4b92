//! One Linux client cannot shut out the others.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use shunt_testbed::{Process, Testbed, output_of};

use crate::operations::total;
use crate::support::http::*;
use crate::support::server::*;

fn curl_from(bed: &Testbed, source: IpAddr, target: SocketAddr) -> Command {
    let mut command = curl(&bed.client, target, "/plaintext");
    command.args(["--interface", &source.to_string()]);
    command
}

fn open_and_greet(bed: &Testbed, target: SocketAddr, count: usize) -> Outcome<Vec<Connection>> {
    let open = |_| {
        let mut connection = Connection::open(&bed.client, target)?;
        connection.greet().map(|()| connection)
    };
    (0..count).map(open).collect()
}

/// Starts a client, which `counter` must show to be refused, and which goes on trying.
fn assert_held_off(bed: &Testbed, client: Command, counter: &str) -> Outcome<Process> {
    let count = |name| total(&bed.server, name);
    let before = (count(counter)?, count("tcp/passive_opens")?);
    let client = Process::spawn(client)?;
    eventually("the client is refused", || Ok(count(counter)? > before.0))?;
    assert_eq!(count("tcp/passive_opens")?, before.1);
    Ok(client)
}

#[test]
fn a_client_that_never_reads_loses_its_buffers_to_the_others() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--max-buffer-bytes 2MiB --stall-timeout 5m")?;
    let [hoarder, other] = targets(&bed);
    let mut open = Connection::open(&bed.client, other)?;
    bed.client.set_sysctl("ipv4/tcp_rmem", "4096 4096 4096")?;
    let head = b"POST /echo HTTP/1.1\r\nHost: test\r\nContent-Length: 100000000\r\n\r\n";
    let (upload, mut uploads) = ([&head[..], &[b'x'; 100_000]].concat(), Vec::new());
    for _ in 0..400 {
        let mut stream = connect(&bed.client, hoarder)?;
        stream.set_nonblocking(true)?;
        assert!(stream.write(&upload)? > 8192);
        uploads.push(stream);
    }
    bed.client
        .set_sysctl("ipv4/tcp_rmem", "4096 131072 6291456")?;

    open.greet()?;
    echo(&bed.client, other, 1 << 20, "--data-binary @-")?;
    open.greet()?;
    assert!(total(&bed.server, "tcp/connections_evicted")? > 0);
    assert!(total(&bed.server, "tcp/buffer_bytes")? <= 2 << 20);
    Ok(())
}

fn a_client_keeps_to_its_connections(queues: u32, flags: &str, counter: &str) -> Outcome {
    let bed = Testbed::builder().queues(queues).build()?;
    bed.client.set_offloads("gro on")?;
    let limits = "--max-connections 21 --max-connections-per-client 20";
    let _server = Server::start(&bed, &format!("{limits} {flags}"))?;
    let ([target, _], second) = (targets(&bed), spare_address(bed.client.ipv4().into(), 10));
    bed.client.add_address(second)?;
    let mut held = open_and_greet(&bed, target, 20)?;
    assert!(total(&bed.server, counter)? > 0);

    let one_more = curl(&bed.client, target, "/plaintext");
    let mut one_more = assert_held_off(&bed, one_more, "tcp/drop_client_connections")?;
    assert_eq!(output_of(&mut curl_from(&bed, second, target))?, HELLO);
    held.iter_mut().try_for_each(Connection::greet)?;
    held.pop();
    assert!(one_more.wait(TIMEOUT)?.success());
    Ok(())
}

#[test]
fn a_client_keeps_to_its_connections_on_one_worker() -> Outcome {
    a_client_keeps_to_its_connections(1, "", "tcp/passive_opens")
}

#[test]
fn a_client_keeps_to_its_connections_on_two_workers_with_the_programs_cookies() -> Outcome {
    let [first, second] = two_cpus();
    let flags = format!("--cpus {first},{second} --xdp-cookies always");
    a_client_keeps_to_its_connections(2, &flags, "tcp/cookies_accepted")
}

#[test]
fn a_rate_covers_a_prefix_but_not_its_exempt_addresses() -> Outcome {
    let bed = Testbed::new()?;
    let [neighbours, exempt] = [10, 11]
        .map(|number| (bed.client.addresses()).map(|address| spare_address(address, number)));
    let flags = format!(
        "--max-connection-rate-per-client 1/h --connection-burst-per-client 2 \
         --client-ipv4-prefix-length 24 --exempt-clients {},{}",
        exempt[0], exempt[1]
    );
    let _server = Server::start(&bed, &flags)?;
    for (family, target) in targets(&bed).into_iter().enumerate() {
        open_and_greet(&bed, target, 2)?;
        bed.client.add_address(neighbours[family])?;
        bed.client.add_address(exempt[family])?;
        let neighbour = curl_from(&bed, neighbours[family], target);
        assert_held_off(&bed, neighbour, "tcp/drop_client_rate")?;
        for _ in 0..3 {
            assert_eq!(
                output_of(&mut curl_from(&bed, exempt[family], target))?,
                HELLO
            );
        }
    }
    Ok(())
}

#[test]
fn a_hot_restart_keeps_open_connections_and_counts_afresh() -> Outcome {
    let bed = Testbed::new()?;
    let (_old, [target, _]) = (
        Server::start(&bed, "--max-connections-per-client 1")?,
        targets(&bed),
    );
    let mut download = Connection::open(&bed.client, target)?;
    download.request("/bytes/10000000")?;
    let _new = Server::start(&bed, "--replace --max-connections-per-client 2")?;
    let _held = open_and_greet(&bed, target, 2)?;
    let one_more = curl(&bed.client, target, "/plaintext");
    assert_held_off(&bed, one_more, "tcp/drop_client_connections")?;
    assert_eq!(download.reply()?.len(), 10_000_000);
    Ok(())
}

/// They would otherwise keep their places for a minute, which is longer than [`TIMEOUT`].
#[test]
fn clients_that_never_close_lose_their_places_after_the_linger_timeout() -> Outcome {
    let bed = Testbed::new()?;
    let flags = "--max-connections 50 --idle-timeout 1s --linger-timeout 500ms";
    let (_server, [target, _]) = (Server::start(&bed, flags)?, targets(&bed));
    let silent = (0..50).map(|_| connect(&bed.client, target));
    let silent = silent.collect::<Result<Vec<_>, _>>()?;
    let count = |name| total(&bed.server, name);
    eventually("all are idle", || Ok(count("http/idle_timeouts")? == 50))?;
    eventually("their places are free", || {
        Ok(count("tcp/connections")? == 0)
    })?;
    greet(&bed.client, target)?;
    for stream in silent {
        assert_eq!(std::io::read_to_string(stream)?, "");
    }
    Ok(())
}
