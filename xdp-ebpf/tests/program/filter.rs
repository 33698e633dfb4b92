//! The allow and deny lists.

use std::collections::BTreeMap;

use shunt_wire::{Flags, FlowKey};
use shunt_xdp::Counter::{DroppedDenied, Passed, Redirected, Syns};
use shunt_xdp::{Prefix, Role, Verdict};

use crate::Program;
use crate::frames::*;

fn from(source: &str) -> FlowKey {
    let source: std::net::IpAddr = source.parse().unwrap();
    let flow = if source.is_ipv4() { ipv4() } else { ipv6() };
    FlowKey {
        remote: source.into(),
        ..flow
    }
}

/// Each argument is a list separated by spaces. The rules are removed again.
#[track_caller]
fn check(program: &Program, [allow, deny]: [&str; 2], admitted: &str, refused: &str) {
    let mut rules = BTreeMap::new();
    for (list, verdict) in [(allow, Verdict::Allow), (deny, Verdict::Deny)] {
        rules.extend(
            list.split_whitespace()
                .map(|text| (text.parse().unwrap(), verdict)),
        );
    }
    for (prefix, verdict) in &rules {
        program.set_source_rule(*prefix, Some(*verdict)).unwrap();
    }
    let unlisted = if allow.is_empty() {
        Verdict::Allow
    } else {
        Verdict::Deny
    };
    program.set_unlisted_sources(Some(unlisted)).unwrap();
    for (sources, verdict) in [(admitted, Redirected), (refused, DroppedDenied)] {
        for source in sources.split_whitespace() {
            program.expect(&ack(&from(source)), verdict);
        }
    }
    for prefix in rules.into_keys() {
        program.set_source_rule(prefix, None).unwrap();
    }
}

pub fn the_longest_prefix_decides_until_its_rule_is_removed(program: Program) {
    let lists = ["", "198.18.4.0/23 2001:db8::80/121"];
    let refused = "198.18.4.0 198.18.5.255 2001:db8::ff";
    check(
        &program,
        lists,
        "198.18.3.255 198.18.6.0 2001:db8::7f",
        refused,
    );

    let lists = ["198.18.0.0/16 198.18.9.9", "198.18.9.0/24"];
    check(
        &program,
        lists,
        "198.18.4.0 198.18.9.9",
        "198.18.9.8 198.19.0.1 2001:db8::2",
    );
    check(&program, ["", ""], "198.18.9.9 2001:db8::ff", "");
}

#[test]
fn a_prefix_of_one_family_says_nothing_about_the_other() {
    let program = Program::new();
    check(&program, ["", "::/0"], "198.18.0.2", "2001:db8::2");
    check(&program, ["", "0.0.0.0/0"], "2001:db8::2", "198.18.0.2");
}

pub fn the_lists_guard_listeners_only_and_come_before_cookies(program: Program) {
    let flow = ipv4();
    program.set_unlisted_sources(Some(Verdict::Deny)).unwrap();
    program.set_cookies(Some(crate::cookies::SETTINGS)).unwrap();
    program
        .steer(Some(flow.local.to_ip()), 50_000, Role::Outgoing)
        .unwrap();

    program.expect(&flagged(&flow, Flags::SYN), DroppedDenied);
    assert_eq!(program.counters().unwrap().get(Syns), 0);
    program.expect(
        &ack(&FlowKey {
            local_port: 50_000,
            ..flow
        }),
        Redirected,
    );
    program.expect(
        &ack(&FlowKey {
            local_port: 22,
            ..flow
        }),
        Passed,
    );
}

#[test]
fn prefixes_are_read_as_people_write_them() {
    for (text, meaning) in [
        ("192.0.2.7", "192.0.2.7/32"),
        ("192.0.2.7/24", "192.0.2.0/24"),
        ("192.0.2.7/0", "0.0.0.0/0"),
        ("2001:DB8::1/32", "2001:db8::/32"),
        ("2001:db8::1/0", "::/0"),
        ("::ffff:192.0.2.7/120", "192.0.2.0/24"),
    ] {
        assert_eq!(text.parse::<Prefix>().unwrap().to_string(), meaning);
    }
    for text in [
        "",
        "/8",
        "192.0.2.0/",
        "192.0.2.0/33",
        "::/129",
        "192.0.2/24",
        "example",
    ] {
        let error = text.parse::<Prefix>().unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("{text:?} is not a prefix")),
            "{error}"
        );
    }
}
