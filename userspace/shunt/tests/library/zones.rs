//! Link-local addresses: two links each have a host at fe80::2, and the stack serves the first.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use shunt::{Connection, Handler, Worker};
use shunt_testbed::{Namespace, Testbed};
use tokio::io::AsyncReadExt;

use crate::support::*;

fn link_local(host: u16, zone: u32) -> SocketAddr {
    format!("[fe80::{host}%{zone}]:{PORT}").parse().unwrap()
}

/// Returns the second link's host, and the server's zones for both links.
fn two_links(bed: &Testbed) -> (Namespace, [u32; 2]) {
    let other = Namespace::new().unwrap();
    let link = format!(
        "ip link add other0 up type veth peer other1 netns {}",
        other.path()
    );
    bed.server.run(&link).unwrap();
    other.run("ip link set other1 up").unwrap();
    for (host, device, number) in [
        (&*bed.server, "server0", 1),
        (&*bed.server, "other0", 1),
        (&*bed.client, "client0", 2),
        (&other, "other1", 2),
    ] {
        let add = format!("ip address add fe80::{number}/64 dev {device} nodad");
        host.run(&add).unwrap();
    }
    let zones = ["server0", "other0"].map(|name| bed.server.interface_index(name).unwrap());
    (other, zones)
}

#[test]
fn a_stream_reaches_the_host_that_its_zone_names() {
    let bed = testbed(1);
    let (other, zones) = two_links(&bed);
    for (host, name) in [(&*bed.client, b'1'), (&other, b'2')] {
        let listener = host.listen(("::", PORT)).unwrap();
        std::thread::spawn(move || listener.accept().unwrap().0.write_all(&[name]));
    }
    on_shunt(&bed, async move || {
        for (zone, name) in [(zones[1], b'2'), (zones[0], b'1')] {
            let mut stream = shunt::tokio::TcpStream::connect(link_local(2, zone))
                .await
                .unwrap();
            assert_eq!(stream.peer_addr().unwrap(), link_local(2, zone));
            assert!(
                stream
                    .local_addr()
                    .unwrap()
                    .to_string()
                    .contains(&format!("%{zone}]"))
            );
            assert_eq!(stream.as_kernel().is_some(), name == b'2');
            assert_eq!(stream.read_u8().await.unwrap(), name);
        }
    });
}

#[test]
fn a_listener_accepts_on_the_link_that_its_zone_names() {
    let bed = testbed(1);
    let (other, zones) = two_links(&bed);
    let clients = [((*bed.client).clone(), "client0"), (other, "other1")];
    on_shunt(&bed, async move || {
        for (zone, (client, device)) in zones.into_iter().zip(clients) {
            let listener = shunt::tokio::TcpListener::bind(link_local(1, zone))
                .await
                .unwrap();
            assert_eq!(listener.local_addr().unwrap(), link_local(1, zone));
            let target = link_local(1, client.interface_index(device).unwrap());
            let socket = client.enter(tokio::net::TcpSocket::new_v6).unwrap();
            let _client = socket.connect(target).await.unwrap();
            let (stream, peer) = listener.accept().await.unwrap();
            assert_eq!(stream.local_addr().unwrap(), link_local(1, zone));
            assert!(peer.to_string().contains(&format!("%{zone}]")), "{peer}");
        }
    });
}

/// Tells each client both addresses of its connection.
struct Addresses;

impl Handler for Addresses {
    type State = ();

    fn connected(&mut self, connection: &mut Connection<'_>, _: &mut ()) {
        let text = format!("{} {}", connection.local_addr(), connection.peer_addr());
        connection.send(text.as_bytes());
        connection.close();
    }

    fn data(&mut self, _: &mut Connection<'_>, _: &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }
}

#[test]
fn a_handler_sees_zones_and_cannot_connect_into_another() {
    let bed = testbed(1);
    let (_other, [ours, theirs]) = two_links(&bed);
    let stack = start(&bed, builder(&bed).listen(PORT), || Addresses);
    assert!(stack.local_addrs().contains(&link_local(1, ours)));
    for host in [&bed.client, &bed.server] {
        let target = link_local(1, host.ifindex().unwrap());
        let (mut stream, mut text) = (
            host.enter(|| TcpStream::connect(target)).unwrap(),
            String::new(),
        );
        stream.read_to_string(&mut text).unwrap();
        assert_eq!(text.matches(&format!("%{ours}]")).count(), 2, "{text}");
    }
    let connect = move |_: &mut Addresses, worker: &mut Worker<'_, _>| {
        worker.connect(link_local(2, theirs), ())
    };
    let error = stack.call(0, connect).unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NetworkUnreachable);
}
