//! redis, which forks while its clients are connected.

use shunt_testbed::Process;

use crate::support::clients::{Connection, LARGE, assert_is_large};
use crate::support::servers::{REDIS, REDIS_PORT};
use crate::support::site::{Outcome, Site, TIMEOUT, eventually};

#[test]
fn it_serves_redis_benchmark() -> Outcome {
    let site = Site::new()?;
    let mut redis = site.serve(REDIS, REDIS_PORT)?;
    for flags in [
        "-h 198.18.0.1 -n 1000 -t set,get,lpush,lrange_100",
        "-h 2001:db8::1 -n 3200 -P 16 -t incr",
        "-h 198.18.0.1 -n 200 -k 0 -t incr",
    ] {
        (site.bed.client).run(&format!("timeout 60 redis-benchmark -q -c 20 {flags}"))?;
    }
    let mut client = Connection::open(&site, site.addresses(REDIS_PORT)[0])?;
    assert_eq!(client.command(&["LLEN", "mylist"])?, ":2000");
    // The benchmark can send a few more requests than it counts.
    let count: u32 = client.command(&["GET", "counter:__rand_int__"])?.parse()?;
    assert!(count >= 3400, "{count}");
    let address = client.0.get_ref().local_addr()?;
    let description = client.command(&["CLIENT", "INFO"])?;
    let addresses = format!("addr={address} laddr=198.18.0.1:{REDIS_PORT}");
    assert!(description.contains(&addresses), "{description}");
    site.assert_accelerated();
    redis.signal(libc::SIGTERM)?;
    assert!(redis.wait(TIMEOUT)?.success());
    site.wait_until_empty()
}

#[test]
fn it_saves_in_the_background_with_clients_connected() -> Outcome {
    let site = Site::new()?;
    let _redis = site.serve(REDIS, REDIS_PORT)?;
    let open = |index: usize| Connection::open(&site, site.addresses(REDIS_PORT)[index % 2]);
    let mut operator = open(0)?;
    assert_eq!(operator.command(&["SET", "large", &LARGE])?, "+OK");
    let mut clients: Vec<_> = (0..100).map(open).collect::<Result<_, _>>()?;
    let mut count = 0;
    for saves in 1..=2 {
        assert_eq!(operator.command(&["BGSAVE"])?, "+Background saving started");
        eventually("the save ends", || {
            for client in &mut clients {
                count += 1;
                assert_eq!(client.command(&["INCR", "count"])?, format!(":{count}"));
            }
            let state = operator.command(&["INFO", "persistence"])?;
            assert!(state.contains(&format!("rdb_saves:{saves}")), "{state}");
            assert!(state.contains("rdb_last_bgsave_status:ok"), "{state}");
            Ok(state.contains("rdb_bgsave_in_progress:0"))
        })?;
    }
    assert_is_large(&clients[0].command(&["GET", "large"])?);
    site.run("redis-check-rdb dump.rdb")?;
    site.assert_accelerated();
    Ok(())
}

#[test]
fn it_replicates_as_the_master_and_as_the_replica() -> Outcome {
    let site = Site::new()?;
    let no_delay = "--repl-diskless-sync-delay 0";
    let _redis = site.serve(&format!("{REDIS} {no_delay}"), REDIS_PORT)?;
    let mut command = site.bed.client.command("sh");
    let line = format!("exec {REDIS} {no_delay} --dbfilename other.rdb");
    command.args(["-c", &line]).current_dir(site.path(""));
    let other = Process::spawn(command)?;
    other.wait_for_line("Ready to accept connections", TIMEOUT)?;

    let addresses = [site.bed.server.ipv4(), site.bed.client.ipv4()];
    for [master, replica] in [addresses, [addresses[1], addresses[0]]] {
        let (name, port) = (master.to_string(), REDIS_PORT.to_string());
        let mut master = Connection::open(&site, (master, REDIS_PORT).into())?;
        let mut replica = Connection::open(&site, (replica, REDIS_PORT).into())?;
        master.command(&["REPLICAOF", "NO", "ONE"])?;
        // With no history in common, the replica needs a whole copy.
        replica.command(&["FLUSHALL"])?;
        assert_eq!(master.command(&["SET", &name, &LARGE])?, "+OK");
        assert_eq!(replica.command(&["REPLICAOF", &name, &port])?, "+OK");
        eventually("the copy arrives", || {
            Ok(replica.command(&["EXISTS", &name])? == ":1")
        })?;
        assert_is_large(&replica.command(&["GET", &name])?);
        master.command(&["SET", "later", &name])?;
        eventually("a later change arrives", || {
            Ok(replica.command(&["GET", "later"])? == name)
        })?;
    }
    site.assert_accelerated();
    Ok(())
}
