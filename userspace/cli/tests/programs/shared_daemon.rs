//! nginx and an unprivileged redis on one daemon.

use std::io::Read;

use shunt_testbed::{Process, unnoticed};

use crate::support::clients::{Connection, assert_is_large, curl};
use crate::support::servers::{REDIS, REDIS_PORT, start_nginx};
use crate::support::site::{AS_NOBODY, Outcome, Site, TIMEOUT, signal};

const GROUP: &str = "--group 65534";

fn start_redis(site: &Site) -> Outcome<(Process, Connection)> {
    let redis = site.spawn(&format!("{AS_NOBODY} $RUN {REDIS}"))?;
    site.wait_for_port(REDIS_PORT)?;
    let mut client = Connection::open(site, site.addresses(REDIS_PORT)[0])?;
    assert_eq!(client.command(&["INCR", "count"])?, ":1");
    Ok((redis, client))
}

fn assert_ends(mut connection: Connection) {
    assert_eq!(connection.0.read(&mut [0]).unwrap(), 0);
}

#[test]
fn killing_one_leaves_the_other_serving() -> Outcome {
    let site = Site::new()?;
    let _daemon = site.start_daemon(GROUP)?;
    let master = start_nginx(&site, "")?;
    let mut web = Connection::open(&site, site.addresses(80)[0])?;
    assert_eq!(web.get("/small")?, "small");

    let (redis, client) = start_redis(&site)?;
    drop(redis);
    assert_ends(client);
    assert_eq!(web.get("/small")?, "small");
    assert_eq!(curl(&site, "http://198.18.0.1/small")?, "small");

    let (_redis, mut client) = start_redis(&site)?;
    let opens = site.bed.server.kernel_counter("TcpPassiveOpens")?;
    signal(-master, libc::SIGKILL)?;
    assert_ends(web);
    assert_eq!(client.command(&["INCR", "count"])?, ":2");
    let mut another = Connection::open(&site, site.addresses(REDIS_PORT)[1])?;
    assert_eq!(another.command(&["INCR", "count"])?, ":3");
    assert_eq!(site.bed.server.kernel_counter("TcpPassiveOpens")?, opens);
    Ok(())
}

#[test]
fn the_daemon_is_replaced_under_both_with_no_connection_lost() -> Outcome {
    let site = Site::new()?;
    let mut daemons = vec![site.start_daemon(GROUP)?];
    start_nginx(&site, "access_log off;")?;
    let (_redis, first) = start_redis(&site)?;
    let (mut clients, mut downloads) = (vec![first], Vec::new());
    let ask_redis = || -> Outcome {
        let mut client = Connection::open(&site, site.addresses(REDIS_PORT)[1])?;
        assert_eq!(client.command(&["PING"])?, "+PONG");
        Ok(())
    };
    unnoticed(
        &site.bed.client,
        "http://198.18.0.1/small",
        ask_redis,
        || {
            for _ in 0..2 {
                let mut download = Connection::open(&site, site.addresses(80)[0])?;
                downloads.push((download.begin_get("/large")?, download));
                daemons.push(site.start_daemon(&format!("{GROUP} --replace"))?);
                clients.push(Connection::open(&site, site.addresses(REDIS_PORT)[0])?);
                for client in &mut clients {
                    assert_eq!(client.command(&["GET", "count"])?, "1");
                }
            }
            Ok(())
        },
    )?;
    for (length, mut download) in downloads {
        assert_is_large(&download.take(length)?);
        assert_eq!(download.get("/small")?, "small");
    }
    site.assert_accelerated();
    drop(clients);
    for old in &mut daemons[..2] {
        assert!(old.wait(TIMEOUT)?.success());
    }
    assert_eq!(curl(&site, "http://198.18.0.1/small")?, "small");
    ask_redis()?;
    site.assert_accelerated();
    Ok(())
}
