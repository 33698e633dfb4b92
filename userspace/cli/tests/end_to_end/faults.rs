//! Faults in the middle of a transfer: it resumes intact, or the server exits and says why.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use shunt_testbed::Testbed;

use crate::support::http::{connect, download};
use crate::support::server::*;

/// More than the client's socket can have held back, so these bytes crossed the link afterwards.
const RESUMED_AFTER: usize = 4 << 20;
const CLIENT_BUFFERS: &str = "4096 131072 524288";
/// Longer than a retransmission timeout, so that both ends back off.
const OUTAGE: Duration = Duration::from_millis(500);

/// An endless `/echo`, whose every byte is checked.
pub struct Transfer {
    stream: TcpStream,
    echoed: Arc<AtomicUsize>,
    reader: JoinHandle<Outcome>,
}

/// The bytes at the `index`th 64 KiB of the stream, which never repeats.
fn block(index: usize) -> Vec<u8> {
    let first = index as u64 * 8192;
    let words = (first..first + 8192).map(|i| i.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes());
    words.collect::<Vec<_>>().into_flattened()
}

impl Transfer {
    pub fn start(bed: &Testbed, target: SocketAddr) -> Outcome<Self> {
        bed.client.set_sysctl("ipv4/tcp_rmem", CLIENT_BUFFERS)?;
        let stream = connect(&bed.client, target)?;
        let (mut output, mut input) = (stream.try_clone()?, BufReader::new(stream.try_clone()?));
        let length = 1u64 << 40;
        let head = format!("POST /echo HTTP/1.1\r\nHost: test\r\nContent-Length: {length}\r\n\r\n");
        output.write_all(head.as_bytes())?;
        thread::spawn(move || (0..).try_for_each(|index| output.write_all(&block(index))));
        let echoed = Arc::new(AtomicUsize::new(0));
        let progress = Arc::clone(&echoed);
        let reader = thread::spawn(move || {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") && input.read_line(&mut head)? > 0 {}
            (0..).try_for_each(|index| {
                let expected = block(index);
                let mut received = vec![0; expected.len()];
                input.read_exact(&mut received)?;
                assert!(received == expected, "a wrong byte in block {index}");
                progress.fetch_add(received.len(), Ordering::Relaxed);
                Ok(())
            })
        });
        let transfer = Self {
            stream,
            echoed,
            reader,
        };
        transfer.assert_goes_on()?;
        Ok(transfer)
    }

    pub fn assert_goes_on(&self) -> Outcome {
        let goal = self.echoed.load(Ordering::Relaxed) + RESUMED_AFTER;
        eventually("the transfer goes on", || {
            assert!(!self.reader.is_finished(), "the transfer broke");
            Ok(self.echoed.load(Ordering::Relaxed) >= goal)
        })
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        // Ends both threads. It fails only if the server has already ended them.
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// Runs `fault` amid a transfer in each family, on two queues. Then old and new ones must work.
fn survives(bed: &Testbed, fault: impl FnOnce(&mut Server, &[Transfer]) -> Outcome) -> Outcome {
    let mut server = Server::start(bed, "")?;
    let [v4, v6] = targets(bed);
    let transfers = [Transfer::start(bed, v4)?, Transfer::start(bed, v6)?];
    fault(&mut server, &transfers)?;
    transfers.iter().try_for_each(Transfer::assert_goes_on)?;
    drop(transfers);
    download(&bed.client, v4, 1 << 20)?;
    download(&bed.client, v6, 1 << 20)
}

fn two_queues() -> Outcome<Testbed> {
    Ok(Testbed::builder().queues(2).build()?)
}

#[test]
fn the_link_goes_down_at_either_end_and_comes_back() -> Outcome {
    let bed = two_queues()?;
    survives(&bed, |_, transfers| {
        for host in [&bed.server, &bed.client] {
            host.set_sysctl("ipv6/conf/all/keep_addr_on_down", "1")?;
            host.set_link("down")?;
            thread::sleep(OUTAGE);
            host.set_link("up")?;
            transfers.iter().try_for_each(Transfer::assert_goes_on)?;
        }
        Ok(())
    })
}

/// The last MTU is more than the frames that were chosen at the start can hold.
#[test]
fn the_mtu_falls_and_rises() -> Outcome {
    let bed = two_queues()?;
    survives(&bed, |_, transfers| {
        for mtu in ["mtu 1280", "mtu 1500", "mtu 3000"] {
            bed.server.set_link(mtu)?;
            bed.client.set_link(mtu)?;
            transfers.iter().try_for_each(Transfer::assert_goes_on)?;
        }
        Ok(())
    })
}

#[test]
fn the_address_in_use_goes_and_comes_back() -> Outcome {
    let bed = two_queues()?;
    survives(&bed, |_, _| {
        let (server, addresses) = (&bed.server, bed.server.addresses());
        (addresses.into_iter()).try_for_each(|address| server.remove_address(address))?;
        thread::sleep(OUTAGE);
        Ok((addresses.into_iter()).try_for_each(|address| server.add_address(address))?)
    })
}

/// The client is its own gateway, under a second address. It does not announce the change, so the
/// server's kernel finds out only by being made to confirm its entry.
#[test]
fn the_gateways_mac_changes() -> Outcome {
    let bed = two_queues()?;
    for (family, client) in ["ipv4", "ipv6"].into_iter().zip(bed.client.addresses()) {
        for (name, value) in [
            ("base_reachable_time_ms", "400"),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", "100"),
        ] {
            (bed.server).set_sysctl(&format!("{family}/neigh/server0/{name}"), value)?;
        }
        let gateway = spare_address(client, 20);
        let deprecated = "dev client0 preferred_lft 0 nodad";
        (bed.client).run(&format!("ip address add {gateway} {deprecated}"))?;
        (bed.server).run(&format!("ip route add {client} via {gateway}"))?;
    }
    let gateways_at = |mac| {
        eventually("both gateways are known", || {
            let entries = bed.server.run("ip neighbour show")?;
            let known = |gateway| entries.contains(&format!("{gateway} dev server0 lladdr {mac}"));
            Ok(known("198.18.0.20") && known("2001:db8::14"))
        })
    };
    survives(&bed, |_, _| {
        gateways_at("02:00:00:00:00:02")?;
        bed.client.set_link("address 02:00:00:00:01:02")?;
        gateways_at("02:00:00:00:01:02")
    })
}

#[test]
fn the_process_is_stopped_for_five_seconds() -> Outcome {
    survives(&two_queues()?, |server, _| {
        server.while_stopped(|| {
            thread::sleep(Duration::from_secs(5));
            Ok(())
        })
    })
}

fn assert_exits_saying(server: &mut Server, cause: &str) -> Outcome {
    assert_eq!(server.process.wait(TIMEOUT)?.code(), Some(1));
    let output = server.process.output();
    let last = output.lines().last().unwrap_or_default();
    assert!(
        last.contains(cause) && last.contains("start again"),
        "{output}"
    );
    Ok(())
}

#[test]
fn the_interface_is_deleted_while_idle_or_busy() -> Outcome {
    for busy in [false, true] {
        let bed = two_queues()?;
        let mut server = Server::start(&bed, "")?;
        let transfer = busy.then(|| Transfer::start(&bed, targets(&bed)[0]));
        let _transfer = transfer.transpose()?;
        bed.server.run("ip link delete server0")?;
        assert_exits_saying(&mut server, "server0 was deleted")?;
    }
    Ok(())
}

#[test]
fn a_new_queue_ends_a_server_that_has_given_up_the_right_to_open_it() -> Outcome {
    let bed = two_queues()?;
    bed.client.run("ethtool -L client0 tx 1")?;
    bed.server.run("ethtool -L server0 rx 1")?;
    let mut server = Server::start(&bed, "--user nobody")?;
    bed.server.run("ethtool -L server0 rx 2")?;
    assert_exits_saying(&mut server, "given up the privileges")?;
    assert!(!bed.server.has_xdp_program()?);
    Ok(())
}
