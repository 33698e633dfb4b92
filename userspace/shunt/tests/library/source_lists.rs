//! Changing the allow and deny lists through the stack's handle.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use shunt::Prefix;

use crate::support::*;

#[test]
fn a_ban_stops_an_open_connection_until_it_is_lifted() {
    let bed = testbed(1);
    let (stack, hour) = (start_echo(&bed), Duration::from_secs(3600));
    let client: Prefix = bed.client.ipv4().to_string().parse().unwrap();
    let (list, mut stream) = (stack.deny_list(), connect(&bed));
    assert_echoes(&stream);
    assert_eq!(list.add_for([client, client], hour).unwrap(), 1);
    let [entry] = list.entries()[..] else {
        panic!("{:?}", list.entries());
    };
    assert!(entry.prefix == client && entry.expires_in.unwrap() <= hour);
    stream.write_all(b"a").unwrap();
    eventually("it is dropped", || {
        total(&stack, "xdp", "dropped_denied") > 0
    });

    assert_eq!(list.remove([client]).unwrap(), 1);
    assert_eq!(list.remove([client]).unwrap(), 0);
    assert_eq!(exchange(&stream, b"b"), b"ab");
}

#[test]
fn each_refusal_has_its_kind_and_changes_nothing() {
    let bed = testbed(1);
    let stack = start_echo(&bed);
    let network: Prefix = "198.18.0.0/16".parse().unwrap();
    let kind = |outcome: std::io::Result<usize>| outcome.unwrap_err().kind();
    let (allow, deny) = (stack.allow_list(), stack.deny_list());
    assert_eq!(kind(allow.add([network])), ErrorKind::InvalidInput);
    assert_eq!(
        kind(deny.add_for([network], Duration::MAX)),
        ErrorKind::InvalidInput
    );
    assert!(allow.entries().is_empty() && deny.entries().is_empty());
    assert_eq!(allow.force().add([network]).unwrap(), 1);
    assert_echoes(&connect(&bed));

    let new = start(&bed, builder(&bed).listen(PORT).replace(true), || Echo);
    assert_eq!(new.allow_list().entries()[0].prefix, network);
    let late = kind(deny.add([network]));
    assert!([ErrorKind::ResourceBusy, ErrorKind::NotConnected].contains(&late));
}
