//! Each attached process in `stats`, `conns`, `top` and the metrics.

use shunt_ipc::control::Request;
use shunt_testbed::output_of;

use super::super::inspection::wait_for_top;
use super::super::metrics::{METRICS, check_with_promtool, fetch};
use super::super::{json, shunt};
use super::peer::Order;
use super::raw_client::{RawClient, ask};
use super::{BLOG, SHOP, Site, assert_says};
use crate::support::http::connect;
use crate::support::server::Outcome;

#[test]
fn each_process_is_shown_by_number_name_and_user() -> Outcome {
    let site = Site::new(2)?;
    let (_daemon, server) = (site.daemon(METRICS)?, &site.0.server);
    let shop = site.service(SHOP, "shop")?;
    let _blog = site.service(BLOG, "blog hostile-name")?;
    let peers = [SHOP, SHOP, SHOP, BLOG].map(|(_, port)| site.connect(port, Order::Echo));
    let _peers = peers.into_iter().collect::<Outcome<Vec<_>>>()?;
    let (pid, uid) = (shop.process.id(), SHOP.0);

    let processes = site.processes()?;
    assert_eq!(processes.len(), 2);
    let described = processes
        .iter()
        .find(|it| it["pid"] == pid)
        .ok_or("no shop")?;
    assert!(
        described["name"] == "shop" && described["uid"] == uid,
        "{described}"
    );
    assert!(
        described["connections"] == 3 && described["ports"][0] == SHOP.1,
        "{described}"
    );

    let connections = json(server, &format!("conns --port {}", SHOP.1))?;
    let owners = connections.as_array().ok_or("no list")?.iter();
    let owners = Vec::from_iter(owners.map(|it| it["process"]["pid"].as_u64()));
    assert_eq!(owners, [Some(pid.into()); 3]);

    for (command, lines, part) in [
        ("stats", None, format!("{pid} shop")),
        (
            "conns",
            Some(5),
            format!("process:(\"shop\",pid={pid},uid={uid})"),
        ),
    ] {
        let table = output_of(&mut shunt(server, command))?;
        assert_says(&table, &[&part, &BLOG.0.to_string()]);
        assert!(
            !table.contains(|c: char| c.is_control() && c != '\n'),
            "{table:?}"
        );
        assert!(
            lines.is_none_or(|lines| table.lines().count() == lines),
            "{table}"
        );
    }

    let metrics = fetch(&site.0, "/metrics")?;
    check_with_promtool(&metrics)?;
    let labels = format!(r#"{{pid="{pid}",name="shop",uid="{uid}",user="{uid}"}}"#);
    assert_says(
        &metrics,
        &[&format!("shunt_process_connections{labels} 3\n")],
    );

    wait_for_top(&site.0, |screen| {
        let words = Vec::from_iter(screen.split_whitespace()).join(" ");
        Ok(words.contains(&format!("{pid} shop {uid} 7001 3")))
    })
}

#[test]
fn conns_marks_a_relayed_connection() -> Outcome {
    let site = Site::new(1)?;
    let (_daemon, server) = (site.daemon("")?, &site.0.server);
    let mut client = RawClient::attach(&site)?;
    client.listen(&site, 7000)?;
    let _stream = connect(&site.0.client, site.address(7000))?;
    let id = client.accept()?;
    assert_eq!(json(server, "conns")?[0]["relayed"], false);

    let _socket = ask(&client.control, &Request::Relay(id), &[])?;
    assert_eq!(json(server, "conns")?[0]["relayed"], true);
    assert_says(
        &output_of(&mut shunt(server, "conns"))?,
        &[" relayed", "uid=0"],
    );
    assert_eq!(site.processes()?[0]["user"], "root");
    Ok(())
}
