//! `shunt allow` and `shunt deny` on a running server, and connections grouped by client.

use std::fs;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};

use serde_json::{Value, json};
use shunt_testbed::{Process, Testbed, output_of};

use super::trust::{SERVICE, as_user};
use super::{Scratch, json, shunt, total};
use crate::start_errors::assert_refused;
use crate::support::http::{Connection, curl, greet};
use crate::support::server::*;

fn run(bed: &Testbed, line: &str) -> Outcome<String> {
    Ok(output_of(&mut shunt(&bed.server, line))?)
}

fn listed(bed: &Testbed, list: &str) -> Outcome<Vec<String>> {
    let text = run(bed, &format!("{list} list"))?;
    Ok(Vec::from_iter(text.lines().map(|line| {
        Vec::from_iter(line.split_whitespace()).join(" ")
    })))
}

/// The program must drop the client's SYN, and no worker may see a connection.
fn assert_shut_out(bed: &Testbed, target: SocketAddr) -> Outcome {
    let counts = || -> Outcome<_> {
        let stats = json(&bed.server, "stats")?;
        let count = |name| {
            stats["total"]
                .pointer(name)
                .and_then(Value::as_u64)
                .ok_or(name)
        };
        Ok((count("/xdp/dropped_denied")?, count("/tcp/passive_opens")?))
    };
    let before = counts()?;
    let _client = Process::spawn(curl(&bed.client, target, "/plaintext"))?;
    eventually("the SYN is dropped", || Ok(counts()?.0 > before.0))?;
    assert_eq!(counts()?.1, before.1);
    Ok(())
}

#[test]
fn a_denied_client_is_shut_out_at_once_and_the_others_are_left_alone() -> Outcome {
    let bed = Testbed::new()?;
    let (_server, [ipv4, ipv6]) = (Server::start(&bed, "")?, targets(&bed));
    let mut other = Connection::open(&bed.client, ipv6)?;
    assert!(run(&bed, "deny add 198.18.0.2")?.starts_with("added 1 new entry"));
    assert_eq!(listed(&bed, "deny")?, ["198.18.0.2/32"]);
    assert_shut_out(&bed, ipv4)?;
    other.greet()?;

    let refused = |line, cause, remedy| assert_refused(shunt(&bed.server, line), cause, remedy);
    refused(
        "deny remove 198.18.0.2 198.18.0.3",
        "198.18.0.3/32 is not an entry",
        "--ignore-missing",
    );
    refused("deny add 198.18.0.3 --for 0s", "longer than zero", "a year");
    assert_eq!(listed(&bed, "deny")?, ["198.18.0.2/32"]);
    run(&bed, "deny remove 198.18.0.2 198.18.0.3 --ignore-missing")?;
    greet(&bed.client, ipv4)
}

#[test]
fn an_entry_expires_unless_it_is_renewed_or_configured() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--deny 10.0.0.1")?;
    run(&bed, "deny add 198.18.0.2 10.0.0.2 --for 1h")?;
    assert_shut_out(&bed, targets(&bed)[0])?;
    let entry = &json(&bed.server, "deny list")?[1];
    assert!((3_000_000..=3_600_000).contains(&entry["expires_in_ms"].as_u64().unwrap()));
    run(&bed, "deny add 10.0.0.2 --for 300ms")?;
    run(&bed, "deny add 10.0.0.2")?;
    run(&bed, "deny add 198.18.0.2 10.0.0.1 --for 300ms")?;
    let left = ["10.0.0.1/32 # configured", "10.0.0.2/32"];
    eventually("the entry expires", || Ok(listed(&bed, "deny")? == left))?;
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn a_change_of_the_rule_for_everyone_needs_force() -> Outcome {
    let bed = Testbed::new()?;
    let (_server, [ipv4, ipv6]) = (Server::start(&bed, "")?, targets(&bed));
    let refused = |line, cause| assert_refused(shunt(&bed.server, line), cause, "--force");
    refused("allow add 198.18.0.2", "shuts out every other source");
    greet(&bed.client, ipv6)?;
    run(&bed, "allow add 198.18.0.2 --force")?;
    assert_shut_out(&bed, ipv6)?;
    greet(&bed.client, ipv4)?;

    // On both lists it is denied, and the allow entry is still there afterwards.
    run(&bed, "deny add 198.18.0.2")?;
    assert_shut_out(&bed, ipv4)?;
    run(&bed, "deny remove 198.18.0.2")?;
    greet(&bed.client, ipv4)?;

    refused("allow remove 198.18.0.2", "lets in every source");
    run(&bed, "allow add 10.0.0.0/8 --for 1h")?;
    refused("allow remove 198.18.0.2", "would expire");
    run(&bed, "allow remove 198.18.0.2 10.0.0.0/8 --force")?;
    greet(&bed.client, ipv6)?;
    run(&bed, "allow add 10.0.0.0/8 --for 100ms --force")?;
    eventually(
        "the entry expires",
        || Ok(listed(&bed, "allow")?.is_empty()),
    )?;
    greet(&bed.client, ipv6)
}

#[test]
fn a_file_is_loaded_whole_or_not_at_all_and_outlasts_a_hot_restart() -> Outcome {
    let bed = Testbed::new()?;
    let (_old, [ipv4, ipv6]) = (Server::start(&bed, "--deny 192.0.2.1")?, targets(&bed));
    let (file, mut open) = (Scratch::new(), Connection::open(&bed.client, ipv6)?);
    let lines = (0..20_000).map(|n| format!("{}\n", Ipv4Addr::from_bits(0x0a00_0000 + n)));
    let text = String::from_iter(lines) + "198.18.0.2\n";
    fs::write(&file.0, format!("{text}198.18.0.300"))?;
    let add = format!("deny add --file {file}");
    assert_refused(shunt(&bed.server, &add), "line 20002", "192.0.2.0/24");
    assert_eq!(listed(&bed, "deny")?.len(), 1);
    fs::write(&file.0, text)?;
    assert!(run(&bed, &add)?.starts_with("added 20001 new entries"));
    run(&bed, "deny add 203.0.113.1 --for 1h")?;
    // It freezes the lists for a moment, as a replacement does.
    run(&bed, "doctor --replace")?;
    run(&bed, "deny remove 10.0.0.0")?;
    open.greet()?;

    let _new = Server::start(&bed, "--replace --deny 192.0.2.2")?;
    let entries = listed(&bed, "deny")?;
    assert_eq!(
        entries[19_999..][..2],
        ["192.0.2.2/32 # configured", "198.18.0.2/32"]
    );
    assert!(entries[20_001].starts_with("203.0.113.1/32 # expires in 3"));
    assert_eq!(entries.len(), 20_002);
    assert_shut_out(&bed, ipv4)?;
    open.greet()?;

    fs::write(&file.0, run(&bed, "deny list")?)?;
    run(&bed, &format!("deny remove --file {file}"))?;
    greet(&bed.client, ipv4)
}

#[test]
fn the_user_that_the_server_became_may_not_change_the_lists() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, &format!("--user {SERVICE}"))?;
    let line = format!("{} {SHUNT} deny add ::/0 --iface server0", as_user(SERVICE));
    assert_refused(bed.server.command_line(&line), "owner", "sudo");
    assert!(listed(&bed, "deny")?.is_empty());
    run(&bed, "deny add ::/0")?;
    assert_shut_out(&bed, targets(&bed)[1])
}

#[test]
fn fail2ban_bans_and_unbans_with_our_action() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let directory = tempfile::tempdir()?;
    let home = directory.path().display().to_string();
    let settings = format!(
        "[Definition]\nlogtarget = STDOUT\nloglevel = INFO\nsyslogsocket = auto\ndbfile = None\n\
         socket = {home}/socket\npidfile = {home}/pid\n"
    );
    let jail = format!(
        "[web]\nenabled = true\nbackend = polling\nlogpath = {home}/log\nusedns = no\nmaxretry = 2\n\
         filter =\nfailregex = refused <HOST>$\ndatepattern = {{NONE}}\nignoreself = false\n\
         action = shunt[iface=server0, shunt={SHUNT}]\n"
    );
    let action = include_str!("../../../../../deploy/fail2ban/shunt.conf");
    fs::create_dir(format!("{home}/action.d"))?;
    for (name, text) in [
        ("fail2ban.conf", &*settings),
        ("jail.conf", &jail),
        ("action.d/shunt.conf", action),
        ("log", ""),
    ] {
        fs::write(format!("{home}/{name}"), text)?;
    }
    let server = format!("fail2ban-server -c {home} -f start");
    let fail2ban = Process::spawn(bed.server.command_line(&server))?;
    fail2ban.wait_for_line("Jail 'web' started", TIMEOUT)?;

    let mut log = fs::File::options()
        .append(true)
        .open(format!("{home}/log"))?;
    log.write_all(
        "refused 198.18.0.2\nrefused 2001:db8::2\n"
            .repeat(2)
            .as_bytes(),
    )?;
    eventually("both are banned", || Ok(listed(&bed, "deny")?.len() == 2))
        .map_err(|error| format!("{error}: {}", fail2ban.output()))?;
    for target in targets(&bed) {
        assert_shut_out(&bed, target)?;
    }
    (bed.server).run(&format!("fail2ban-client -c {home} unban 198.18.0.2"))?;
    assert_eq!(listed(&bed, "deny")?, ["2001:db8::2/128"]);
    greet(&bed.client, targets(&bed)[0])
}

#[test]
fn conns_groups_by_client_with_the_heaviest_first() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let (_server, [ipv4, ipv6]) = (Server::start(&bed, "")?, targets(&bed));
    let open = |target| Connection::open(&bed.client, target);
    let _connections = [open(ipv6)?, open(ipv4)?, open(ipv6)?, open(ipv6)?];
    eventually("all are open", || {
        Ok(total(&bed.server, "tcp/connections")? == 4)
    })?;
    let clients = |flags| -> Outcome<Value> {
        let all = json(&bed.server, &format!("conns --by-client {flags}"))?;
        let all = all.as_array().ok_or("no array")?.iter();
        Ok(all
            .map(|it| json!([it["client"], it["connections"]]))
            .collect())
    };
    assert_eq!(
        clients("")?,
        json!([["2001:db8::/64", 3], ["198.18.0.2/32", 1]])
    );
    assert_eq!(
        clients("--limit 1 --ipv6-prefix 128")?,
        json!([["2001:db8::2/128", 3]])
    );
    assert_eq!(
        clients("--peer 198.18.0.2 --ipv4-prefix 16")?,
        json!([["198.18.0.0/16", 1]])
    );
    let table = run(&bed, "conns --by-client")?;
    let first = Vec::from_iter(table.lines().nth(1).unwrap().split_whitespace());
    assert_eq!(first[..2], ["2001:db8::/64", "3"]);
    Ok(())
}
