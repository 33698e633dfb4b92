use shunt_testbed::Testbed;

use super::*;

fn monitor(bed: &Testbed) -> Monitor {
    bed.server
        .enter(|| Monitor::open(bed.server.interface()))
        .unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn each_form_of_gateway_is_read() {
    let bed = Testbed::new().unwrap();
    let mut monitor = monitor(&bed);
    let interface = bed.server.interface();
    for route in [
        "10.1.0.0/16 via 198.18.0.11".to_owned(),
        "blackhole 10.1.9.0/24".to_owned(),
        "10.2.0.0/16 nexthop via 198.18.0.12 nexthop via 198.18.0.13".to_owned(),
        format!("10.3.0.0/16 via inet6 2001:db8::14 dev {interface}"),
        "10.4.0.0/16 via 198.18.0.15 table 100".to_owned(),
        "10.5.0.0/16 dev lo".to_owned(),
        "fd00::/8 via 2001:db8::16".to_owned(),
    ] {
        bed.server.run(&format!("ip route add {route}")).unwrap();
    }
    monitor.update().unwrap();
    for (destination, spread, hop) in [
        ("10.1.0.1", 0, Some("198.18.0.11")),
        ("10.1.9.1", 0, None),
        ("10.2.0.1", 0, Some("198.18.0.12")),
        ("10.2.0.1", 1, Some("198.18.0.13")),
        ("10.3.0.1", 0, Some("2001:db8::14")),
        ("10.4.0.1", 0, None),
        ("10.5.0.1", 0, None),
        ("fd00::1", 0, Some("2001:db8::16")),
    ] {
        assert_eq!(
            monitor.network().next_hop(ip(destination), spread),
            hop.map(ip)
        );
    }

    // The kernel removes these routes without a word.
    bed.server.remove_address(bed.server.ipv4().into()).unwrap();
    monitor.update().unwrap();
    assert_eq!(monitor.network().next_hop(ip("10.1.0.1"), 0), None);
}

#[test]
fn changes_that_overflow_the_socket_are_not_missed() {
    let bed = Testbed::new().unwrap();
    let mut monitor = monitor(&bed);
    socket2::SockRef::from(&monitor)
        .set_recv_buffer_size(1)
        .unwrap();
    let (interface, hosts) = (bed.server.interface(), 10..30);
    for host in hosts.clone() {
        let entry = format!("198.18.0.{host} lladdr 02:00:00:00:00:{host:02x} dev {interface}");
        bed.server
            .run(&format!("ip neighbour add {entry}"))
            .unwrap();
    }
    monitor.update().unwrap();
    for host in hosts {
        let mac = monitor.network().mac_of([198, 18, 0, host].into());
        assert_eq!(mac, Some([2, 0, 0, 0, 0, host]));
    }
}
