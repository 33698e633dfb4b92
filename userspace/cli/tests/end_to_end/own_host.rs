//! Health checks and sidecars, which run on the server's own host.

use std::net::TcpStream;
use std::{fs, io};

use shunt_testbed::{Process, Testbed};

use crate::support::http::greet;
use crate::support::peer::{Peer, flow_to};
use crate::support::server::*;

#[test]
fn curl_reaches_the_server_from_its_own_host() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let _server = Server::start(&bed, "--user 65534 --allow 192.0.2.0/24")?;
    let [v4, v6] = targets(&bed).map(|target| target.to_string());
    for host in [format!("localhost:{PORT}"), v4, v6] {
        let curl = format!("curl -sSf --max-time 30 http://{host}/plaintext");
        assert_eq!(bed.server.run(&curl)?, "Hello, World!");
    }
    Ok(())
}

#[test]
fn clients_on_the_host_cannot_take_the_last_descriptors() -> Outcome {
    let bed = Testbed::new()?;
    let flags = format!("--listen {PORT} --idle-timeout 1h");
    let server = Process::spawn(serve_command(&bed, "prlimit --nofile=200", &flags))?;
    server.wait_for_line("ready: ", TIMEOUT)?;
    let connect = || TcpStream::connect(("127.0.0.1", PORT));
    let crowd = bed
        .server
        .enter(|| io::Result::<Vec<_>>::from_iter((0..300).map(|_| connect())))?;
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", server.id())).map(Iterator::count);
    eventually("the server has its fill", || Ok(descriptors()? >= 149))?;
    bed.server.run(&format!("{SHUNT} stats --iface server0"))?;
    drop(crowd);
    bed.server
        .run(&format!("curl -sSf --max-time 30 http://localhost:{PORT}/"))?;
    Ok(())
}

#[test]
fn a_server_with_no_descriptor_left_serves_on() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    bed.server.run("ethtool -L server0 rx 1 tx 1")?;
    bed.client.run("ethtool -L client0 rx 1 tx 1")?;
    bed.client.set_offloads("gro on")?;
    let server = Server::start(&bed, "")?;
    // Its control thread accepts this, and so has started.
    bed.server
        .run(&format!("curl -sSf --max-time 30 http://localhost:{PORT}/"))?;
    bed.server.run(&format!(
        "prlimit --pid {} --nofile=3:",
        server.process.id()
    ))?;
    bed.server.run("ip route add 10.0.0.0/8 via 198.18.0.2")?;
    // Its periodic check reads the devices and then the TTL. The second change is seen by a check
    // that began after the first was.
    let (peer, mut flows) = (Peer::new(&bed)?, 0..);
    for ttl in [100, 101] {
        bed.server
            .set_sysctl("ipv4/ip_default_ttl", &ttl.to_string())?;
        eventually("the check has run", || {
            let flow = flow_to(targets(&bed)[0], flows.next().unwrap());
            Ok(peer.open(&flow)?.hop_limit == ttl)
        })?;
    }
    greet(&bed.client, targets(&bed)[0])
}
