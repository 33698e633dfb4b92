//! Two servers with one address and one cookie key, behind a Linux multipath route.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;

use shunt_testbed::{Host, Process, Testbed};

use super::{Scratch, shunt, total};
use crate::support::http::{Connection, HELLO, connect};
use crate::support::server::*;

/// Outside the link's prefix, so that only the route leads to it.
const SHARED: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);

struct Fleet {
    servers: [Process; 2],
    hosts: [Host; 2],
    bed: Testbed,
}

impl Fleet {
    fn start(keys: [&str; 2]) -> Outcome<Self> {
        let bed = Testbed::builder().competitor().build()?;
        let hosts = [
            bed.server.clone(),
            bed.competitor.clone().ok_or("no second host")?,
        ];
        let start = |index: usize| -> Outcome<Process> {
            let (host, key) = (&hosts[index], Scratch::new());
            fs::write(&key.0, keys[index].repeat(32))?;
            fs::set_permissions(&key.0, Permissions::from_mode(0o600))?;
            host.run(&format!(
                "ip address add {SHARED}/32 dev {}",
                host.interface()
            ))?;
            let line = format!(
                "serve --listen {SHARED}:{PORT} --syn-cookies always --cookie-key-file {key}"
            );
            let server = Process::spawn(shunt(host, &line))?;
            server.wait_for_line("ready:", TIMEOUT)?;
            Ok(server)
        };
        // Spread flows by their ports too.
        bed.client
            .set_sysctl("ipv4/fib_multipath_hash_policy", "1")?;
        Ok(Self {
            servers: [start(0)?, start(1)?],
            hosts,
            bed,
        })
    }

    fn route_to(&self, members: &[usize]) -> io::Result<String> {
        let hop = |index: &usize| format!(" nexthop via {}", self.hosts[*index].ipv4());
        let hops: String = members.iter().map(hop).collect();
        self.bed
            .client
            .run(&format!("ip route replace {SHARED}/32{hops}"))
    }

    fn greet(&self, times: usize) -> Outcome {
        let address = SocketAddr::from((SHARED, PORT));
        (0..times).try_for_each(|_| Connection::open(&self.bed.client, address)?.greet())
    }

    fn requests(&self, index: usize) -> Outcome<u64> {
        total(&self.hosts[index], "http/requests")
    }

    /// Shakes hands with the first server, and sends the request to the second.
    fn move_mid_handshake(&self) -> Outcome<TcpStream> {
        self.route_to(&[0])?;
        let mut stream = connect(&self.bed.client, (SHARED, PORT).into())?;
        self.route_to(&[1])?;
        stream.write_all(b"GET /plaintext HTTP/1.0\r\n\r\n")?;
        Ok(stream)
    }
}

#[test]
fn new_connections_succeed_after_a_server_is_withdrawn() -> Outcome {
    let mut fleet = Fleet::start(["a", "a"])?;
    fleet.route_to(&[0, 1])?;
    fleet.greet(60)?;
    let shares = [fleet.requests(0)?, fleet.requests(1)?];
    assert!(
        shares[0] > 0 && shares[1] > 0 && shares[0] + shares[1] == 60,
        "{shares:?}"
    );

    fleet.route_to(&[1])?;
    fleet.servers[0].signal(libc::SIGKILL)?;
    fleet.greet(60)?;
    assert_eq!(fleet.requests(1)?, shares[1] + 60);
    Ok(())
}

#[test]
fn a_handshake_moves_between_servers_only_if_they_share_the_key() -> Outcome {
    let fleet = Fleet::start(["a", "a"])?;
    assert!(io::read_to_string(fleet.move_mid_handshake()?)?.ends_with(HELLO));
    assert_eq!([fleet.requests(0)?, fleet.requests(1)?], [0, 1]);

    let strangers = Fleet::start(["a", "b"])?;
    let _stream = strangers.move_mid_handshake()?;
    eventually("the cookie is refused", || {
        let drops = |reason| total(&strangers.hosts[1], reason);
        Ok(drops("tcp/drop_no_connection")? + drops("tcp/drop_bad_cookie")? > 0)
    })?;
    assert_eq!(strangers.requests(1)?, 0);
    Ok(())
}
