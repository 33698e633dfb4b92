use super::*;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// An empty gateway stands for "on the link".
fn route(prefix: &str, prefix_len: u8, metric: u32, gateways: &[&str]) -> Route {
    Route {
        prefix: ip(prefix),
        prefix_len,
        metric,
        source: None,
        gateways: gateways.iter().map(|text| text.parse().ok()).collect(),
    }
}

fn network() -> Network {
    let address = |text, prefix_len, preferred| LocalAddress {
        ip: ip(text),
        prefix_len,
        preferred,
    };
    Network {
        addresses: Arc::new([
            address("10.0.0.1", 24, true),
            address("10.1.0.1", 24, true),
            address("fe80::1", 64, true),
            address("fd00::dead", 64, false),
            address("fd00::1", 64, true),
        ]),
        routes: Arc::new(RouteTable::new(vec![
            route("0.0.0.0", 0, 200, &["10.0.0.253"]),
            route("0.0.0.0", 0, 100, &["10.0.0.254"]),
            route("10.0.0.0", 24, 0, &[""]),
            route("10.1.0.0", 24, 0, &[""]),
            route("10.0.0.9", 32, 0, &[]),
            route("192.0.2.0", 24, 0, &["10.1.0.2", "10.1.0.3"]),
            route("2001:db8::", 32, 0, &["fe80::2"]),
            route("fe80::", 64, 0, &[""]),
        ])),
        ..Network::default()
    }
}

#[test]
fn the_longest_prefix_wins_and_then_the_lowest_metric() {
    let network = network();
    assert_eq!(network.next_hop(ip("10.0.0.7"), 0), Some(ip("10.0.0.7")));
    assert_eq!(network.next_hop(ip("10.9.9.9"), 0), Some(ip("10.0.0.254")));
    assert_eq!(network.next_hop(ip("2001:db8::5"), 0), Some(ip("fe80::2")));
}

#[test]
fn a_reject_route_and_the_other_familys_default_lead_nowhere() {
    let network = network();
    assert_eq!(network.next_hop(ip("10.0.0.9"), 0), None);
    assert_eq!(network.next_hop(ip("a00::7"), 0), None);
}

#[test]
fn flows_spread_over_equal_paths() {
    let hops = [0, 1, 2].map(|spread| network().next_hop(ip("192.0.2.1"), spread).unwrap());
    assert_eq!(hops, [ip("10.1.0.2"), ip("10.1.0.3"), ip("10.1.0.2")]);
}

#[test]
fn the_source_suits_the_destination() {
    let network = network();
    assert_eq!(network.source_for(ip("192.0.2.1")), Some(ip("10.1.0.1")));
    assert_eq!(network.source_for(ip("10.9.9.9")), Some(ip("10.0.0.1")));
    assert_eq!(network.source_for(ip("2001:db8::5")), Some(ip("fd00::1")));
    assert_eq!(network.source_for(ip("fe80::5")), Some(ip("fe80::1")));
}
