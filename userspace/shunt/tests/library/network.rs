//! Following the kernel: addresses, neighbours, the MTU and the link.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpListener};

use shunt::Worker;

use crate::support::*;

#[test]
fn wildcards_follow_the_interfaces_addresses() {
    let bed = testbed(1);
    let only_ipv4 = SocketAddr::from(([0; 4], PORT + 1));
    let stack = start(&bed, builder(&bed).listen(PORT).listen(only_ipv4), || Echo);
    let added = IpAddr::from([198, 18, 0, 10]);
    bed.server.add_address(added).unwrap();
    for port in [PORT, PORT + 1] {
        let address = SocketAddr::new(added, port);
        eventually("it was listed", || stack.local_addrs().contains(&address));
        assert_echoes(&try_connect(&bed, address).unwrap());
    }
    let over_ipv6 = try_connect(&bed, (bed.server.ipv6(), PORT + 1).into());
    assert_eq!(over_ipv6.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn a_listener_on_one_address_leaves_the_others_to_the_kernel() {
    let bed = testbed(1);
    let other = SocketAddr::from((bed.server.ipv6(), PORT));
    let kernels = bed.server.enter(|| TcpListener::bind(other)).unwrap();
    let _stack = start(&bed, builder(&bed).listen(address(&bed.server)), || Echo);
    assert_echoes(&connect(&bed));
    let client = try_connect(&bed, other).unwrap();
    assert_eq!(kernels.accept().unwrap().1, client.local_addr().unwrap());
}

#[test]
fn a_stale_neighbour_is_confirmed_and_a_permanent_one_stays_permanent() {
    let bed = testbed(1);
    let interface = bed.server.interface();
    let delay = format!("ipv4/neigh/{interface}/delay_first_probe_time");
    bed.server.set_sysctl(&delay, "0").unwrap();
    let mac = bed.client.mac().map(|byte| format!("{byte:02x}")).join(":");
    let [ipv4, ipv6] = bed.client.addresses();
    for (ip, state) in [(ipv4, "stale"), (ipv6, "permanent")] {
        let line = format!("ip neighbour replace {ip} lladdr {mac} dev {interface} nud {state}");
        bed.server.run(&line).unwrap();
    }
    let _stack = start_echo(&bed);
    for ip in bed.server.addresses().into_iter().rev() {
        assert_echoes(&try_connect(&bed, (ip, PORT).into()).unwrap());
    }
    let entry = |ip| bed.server.run(&format!("ip neighbour show {ip}")).unwrap();
    eventually("the kernel confirmed it", || {
        entry(ipv4).contains("REACHABLE")
    });
    assert!(entry(ipv6).contains("PERMANENT"));
}

#[test]
fn new_connections_use_a_changed_mtu() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    bed.server.set_link("mtu 1300").unwrap();
    let smallest_mss = |_: &mut Echo, worker: &mut Worker<'_, Echo>| {
        let ids: Vec<_> = worker.connections(None).collect();
        ids.into_iter()
            .filter_map(|id| Some(worker.connection(id)?.0.status().mss))
            .min()
    };
    eventually("segments shrank", || {
        let client = connect(&bed);
        assert_echoes(&client);
        stack
            .call(0, smallest_mss)
            .unwrap()
            .is_some_and(|mss| mss <= 1260)
    });
    let bytes = pattern(1 << 20);
    assert!(exchange(&connect(&bed), &bytes) == bytes);
}

#[test]
fn a_connection_outlives_the_link_going_down() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let mut client = connect(&bed);
    assert_echoes(&client);
    bed.server.set_link("down").unwrap();
    let send = |_: &mut Echo, worker: &mut Worker<'_, Echo>| {
        let id = worker.connections(None).next().unwrap();
        worker.connection(id).unwrap().0.send(b"back")
    };
    assert_eq!(stack.call(0, send).unwrap(), 4);
    let sleeps = total(&stack, "worker", "sleeps");
    eventually("the worker slept", || {
        total(&stack, "worker", "sleeps") > sleeps + 2
    });

    bed.server.set_link("up").unwrap();
    let mut word = [0; 4];
    std::io::Read::read_exact(&mut client, &mut word).unwrap();
    assert_eq!(&word, b"back");
    assert_echoes(&client);
}

#[test]
fn ports_are_opened_after_the_interface_is_renamed() {
    let bed = testbed(1);
    kernel_server(&bed, 1, echo_back);
    in_runtime(&bed.server, async || {
        let _stack = builder(&bed).install().unwrap();
        for line in ["server0 down", "server0 name other0", "other0 up"] {
            bed.server.run(&format!("ip link set {line}")).unwrap();
        }
        let listener = shunt::tokio::TcpListener::bind(address(&bed.server));
        let listener = listener.await.unwrap();
        let client = connect_from(&bed.client, address(&bed.server)).await;
        let (_, peer) = listener.accept().await.unwrap();
        assert_eq!(peer, client.unwrap().local_addr().unwrap());
        let outgoing = shunt::tokio::TcpStream::connect(address(&bed.client));
        let _outgoing = outgoing.await.unwrap();
        assert_eq!(bed.server.kernel_counter("TcpActiveOpens").unwrap(), 0);
    });
}
