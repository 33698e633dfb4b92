use std::net::Ipv4Addr;

use super::*;

fn to(destination: Prefix) -> Selector {
    Selector {
        table: 254,
        destination,
        source: "0.0.0.0/0".parse().unwrap(),
        source_ports: None,
        destination_ports: None,
    }
}

fn flow(local: &str, remote: Ipv4Addr) -> FlowKey {
    FlowKey::new(local.parse().unwrap(), (remote, 4000).into())
}

#[test]
fn addresses_of_one_class_match_the_same_prefixes() {
    let scatter =
        |number: u32| Ipv4Addr::from_bits(10 << 24 | number.wrapping_mul(0x9e37_79b1) >> 16);
    let prefixes: Vec<_> = (0..1500)
        .map(|number| Prefix::new(scatter(number).into(), 22 + (number % 11) as u8).unwrap())
        .collect();
    let mut classes = Classes::new(&[]);
    // One at a time, as notifications come, and enough that some settle.
    prefixes
        .iter()
        .for_each(|prefix| classes.add(&[to(*prefix)]));
    assert!(!classes.remote.shared.is_empty() && !classes.remote.recent.is_empty());

    let describe = |host: u32| {
        let address = Ipv4Addr::from_bits(10 << 24 | host);
        let matches = prefixes
            .iter()
            .filter(|prefix| prefix.contains(address.into()));
        (
            classes.of(&flow("192.0.2.1:80", address)),
            matches.collect::<Vec<_>>(),
        )
    };
    let hosts: Vec<_> = (0..4096).map(describe).collect();
    for pair in hosts.windows(2) {
        assert_eq!(pair[0].0 == pair[1].0, pair[0].1 == pair[1].1, "{pair:?}");
    }
    for (class, _) in &hosts {
        let remotes = classes.remotes_of(*class).unwrap();
        for (host, (other, _)) in (0..).zip(&hosts) {
            let address = Ipv4Addr::from_bits(10 << 24 | host).to_ipv6_mapped();
            assert_eq!(remotes.contains(&address.to_bits()), other == class);
        }
    }
}

#[test]
fn our_address_and_port_count_only_where_a_rule_names_them() {
    let client = Ipv4Addr::new(198, 51, 100, 7);
    let same = |classes: &Classes, other| {
        classes.of(&flow("192.0.2.1:80", client)) == classes.of(&flow(other, client))
    };
    let everywhere = to("0.0.0.0/0".parse().unwrap());
    let mut classes = Classes::new(std::slice::from_ref(&everywhere));
    assert!(same(&classes, "192.0.2.2:81") && classes.address_ranges(100).is_some());
    classes.add(&[Selector {
        source: "192.0.2.2".parse().unwrap(),
        source_ports: Some(443..=443),
        ..everywhere
    }]);
    assert!(!same(&classes, "192.0.2.2:80") && !same(&classes, "192.0.2.1:443"));
    assert!(same(&classes, "192.0.2.0:81") && classes.address_ranges(100).is_none());
    assert_eq!(
        classes.remotes_of(classes.of(&flow("192.0.2.1:80", client))),
        None
    );
}
