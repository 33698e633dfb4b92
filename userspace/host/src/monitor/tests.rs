use shunt_testbed::Testbed;
use shunt_wire::FlowKey;

use super::*;
use crate::facts::Facts;
use crate::router::{Path, Router};

struct Host {
    bed: Testbed,
    monitor: Monitor,
    router: Router,
}

impl Host {
    fn new() -> Self {
        let bed = Testbed::new().unwrap();
        let (monitor, router) = bed.server.enter(|| {
            let facts = Facts::observe(bed.server.interface(), &[]).unwrap();
            (
                Monitor::open(facts.interface()).unwrap(),
                Router::open().unwrap(),
            )
        });
        Self {
            bed,
            monitor,
            router,
        }
    }

    fn ip(&mut self, line: &str) -> Changes {
        self.bed.server.run(&format!("ip {line}")).unwrap();
        self.monitor.update().unwrap()
    }

    /// The answer for the client's class, with its gateways and its MTU spelled out.
    fn path_to(&mut self, client: &str) -> String {
        let local = self.bed.server.addresses()[usize::from(ip(client).is_ipv6())];
        let answer = self.router.path(
            self.monitor.network(),
            (local, 80).into(),
            (ip(client), 5000).into(),
        );
        match answer.for_class {
            Some(Path::Through { gateways, mtu, .. }) => {
                let name = |gateway: &Option<IpAddr>| {
                    gateway.map_or("link".to_owned(), |ip| ip.to_string())
                };
                let mtu = mtu
                    .filter(|mtu| *mtu != 1500)
                    .map(|mtu| format!("mtu {mtu}"));
                Vec::from_iter(gateways.iter().map(name).chain(mtu)).join(" ")
            }
            other => format!("{other:?}"),
        }
    }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn each_form_of_route_is_read() {
    let mut host = Host::new();
    for line in [
        "route add 10.1.0.0/16 via 198.18.0.11 mtu 1400",
        "route add blackhole 10.1.9.0/24",
        "route add 10.2.0.0/16 nexthop via 198.18.0.12 nexthop via 198.18.0.13",
        "route add 10.3.0.0/16 via inet6 2001:db8::14 dev server0",
        "route add 10.4.0.0/16 via 198.18.0.15 table 100",
        "route add 10.5.0.0/16 dev lo",
        "nexthop add id 1 via 198.18.0.17 dev server0",
        "route add 10.6.0.0/16 nhid 1",
        "route add fd00::/8 via 2001:db8::16",
        "route add prohibit fd00:1::/32",
    ] {
        host.ip(line);
    }
    for (client, way) in [
        ("198.18.0.2", "link"),
        ("198.18.0.1", "None"),
        ("10.1.0.1", "198.18.0.11 mtu 1400"),
        ("10.1.9.1", "Some(Rejected)"),
        ("10.2.0.1", "198.18.0.12 198.18.0.13"),
        ("10.3.0.1", "2001:db8::14"),
        ("10.4.0.1", "Some(Missing)"),
        ("10.6.0.1", "198.18.0.17"),
        ("fd00::1", "2001:db8::16"),
        ("fd00:1::1", "Some(Rejected)"),
        ("fc00::1", "Some(Missing)"),
    ] {
        assert_eq!(host.path_to(client), way, "{client}");
    }
    host.ip("rule add from 198.18.0.1 table 100");
    assert_eq!(host.path_to("10.4.0.1"), "198.18.0.15");
}

#[test]
fn only_tables_that_a_rule_leads_to_are_followed() {
    let mut host = Host::new();
    let class = |host: &Host, client: &str| {
        let flow = FlowKey::new((ip("198.18.0.1"), 80).into(), (ip(client), 5000).into());
        host.monitor.network().classes.of(&flow)
    };
    // Whatever bringing the link up has left to announce.
    host.ip("link set server0 up");
    host.ip("route add 10.4.0.0/16 via 198.18.0.15 table 100");
    assert_eq!(class(&host, "10.4.0.1"), class(&host, "10.5.0.1"));
    assert!(host.ip("rule add to 10.0.0.0/8 table 100").routes);
    assert_ne!(class(&host, "10.4.0.1"), class(&host, "10.5.0.1"));
    assert!(
        host.ip("route add 10.4.4.0/24 via 198.18.0.16 table 100")
            .routes
    );
    assert_ne!(class(&host, "10.4.0.1"), class(&host, "10.4.4.1"));
    // The kernel removes these routes without a word.
    assert!(host.ip("address del 198.18.0.1/16 dev server0").routes);
}

#[test]
fn what_is_local_is_what_the_kernel_holds_to_be() {
    let mut host = Host::new();
    for line in [
        "address add 192.0.2.1/32 dev lo",
        "route add local 203.0.113.0/24 dev lo",
        "address add fe80::9/64 dev lo",
    ] {
        host.ip(line);
    }
    let is_local = |address| host.monitor.network().is_local(ip(address));
    assert_eq!(
        ["198.18.0.1", "192.0.2.1", "203.0.113.9"].map(is_local),
        [true; 3]
    );
    assert_eq!(
        ["198.18.0.2", "127.0.0.1", "::1", "fe80::9"].map(is_local),
        [false; 4]
    );
}

#[test]
fn changes_that_overflow_the_socket_are_not_missed() {
    let Host {
        bed, mut monitor, ..
    } = Host::new();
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

#[test]
fn links_and_rules_whose_names_are_not_utf_8_are_read() {
    let mut host = Host::new();
    let script = r"set -e; name=$(printf 'caf\351')
        ip link set server0 alias $name
        ip link add $name type veth peer other0
        ip address add 198.19.0.1/24 dev $name label $name
        ip rule add to 10.9.0.0/16 oif $name table 100";
    let mut shell = host.bed.server.command("sh");
    shunt_testbed::output_of(shell.args(["-c", script])).unwrap();
    host.monitor.update().unwrap();
    let network = host.monitor.network();
    assert_eq!(network.link.kind, Kind::Veth);
    assert_eq!(
        *network.other_addresses,
        [(ip("198.19.0.1"), "caf\u{fffd}".to_owned())]
    );
    assert!(host.monitor.tables.contains(&100));
}

#[test]
fn neighbours_are_resolved_and_probed_on_request() {
    let Host {
        bed, mut monitor, ..
    } = Host::new();
    for client in bed.client.addresses() {
        monitor.solicit(client).unwrap();
        let resolved = shunt_testbed::wait_until(std::time::Duration::from_secs(30), || {
            monitor.update().unwrap();
            monitor.network().mac_of(client)
        });
        assert_eq!(resolved, Some(bed.client.mac()));
        assert!(monitor.probe_neighbours().contains(&client));
    }
}

#[test]
fn a_veths_xdp_features_are_read() {
    let Host { bed, monitor, .. } = Host::new();
    let xdp = bed
        .server
        .enter(|| crate::nic::Nic(&monitor.network().link).xdp());
    assert!(xdp.native && !xdp.zero_copy && xdp.program.is_none());
}
