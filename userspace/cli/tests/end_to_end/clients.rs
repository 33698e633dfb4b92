//! What other people's tools make of the server, and what stays the kernel's.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};

use shunt_testbed::{Process, Testbed, output_of};
use shunt_wire::Hop;

use crate::support::http::*;
use crate::support::peer::{Peer, flow_to};
use crate::support::server::*;

on_every_setup!(wrk_holds_a_thousand_connections);
fn wrk_holds_a_thousand_connections(setup: Setup) -> Outcome {
    let bed = setup.testbed().build()?;
    let _server = Server::start(&bed, "")?;
    let url = format!("http://{}/plaintext", setup.target(&bed));
    let report = bed
        .client
        .run(&format!("wrk -t1 -c1000 -d2s --timeout 10s {url}"))?;

    assert!(
        !report.contains("Socket errors") && !report.contains("Non-2xx"),
        "{report}"
    );
    let (before, _) = report.split_once(" requests in ").ok_or(report.clone())?;
    let requests: u64 = before.rsplit(' ').next().unwrap().parse()?;
    assert!(requests >= 1000, "{report}");
    // wrk connects once more, to try the address. A higher count means that it had to reconnect.
    assert_eq!(bed.client.kernel_counter("TcpActiveOpens")?, 1001);
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}

on_every_setup!(ping_and_a_kernel_server_keep_working);
fn ping_and_a_kernel_server_keep_working(setup: Setup) -> Outcome {
    let bed = setup.testbed().build()?;
    let _server = Server::start(&bed, "")?;
    let target = setup.target(&bed);
    greet(&bed.client, target)?;
    // The larger ping is fragmented.
    for size in [56, 4000] {
        bed.client
            .run(&format!("ping -c 1 -w 30 -s {size} {}", target.ip()))?;
    }
    assert_kernel_can_serve(&bed, (target.ip(), PORT + 1).into())?;
    greet(&bed.client, target)?;
    assert_eq!(bed.server.kernel_counter("TcpPassiveOpens")?, 1);
    Ok(())
}

on_every_setup!(tshark_finds_nothing_malformed);
fn tshark_finds_nothing_malformed(setup: Setup) -> Outcome {
    const GOOD: &str = "1";
    const ERROR: &str = "8388608";
    let bed = setup.testbed().build()?;
    // A veth leaves undone what is offloaded to it.
    bed.client.set_offloads("tx off")?;
    let _server = Server::start(&bed, "--segmentation-offload off")?;
    let target = setup.target(&bed);
    let mut tshark = Process::spawn(bed.client.command_line(&format!(
        "tshark -i client0 -l -n -B 32 -a duration:120 -d tcp.port=={PORT},http \
         -o tcp.check_checksum:TRUE -o ip.check_checksum:TRUE -T fields -e tcp.srcport \
         -e tcp.checksum.status -e ip.checksum.status -e _ws.malformed -e _ws.expert.severity \
         -e http.response.code"
    )))?;
    tshark.wait_for_line("Capture started", TIMEOUT)?;

    for path in ["/", "/plaintext", "/json", "/bytes/100001"] {
        output_of(&mut curl(&bed.client, target, path))?;
    }
    echo(&bed.client, target, 50_000, "--data-binary @-")?;
    output_of(&mut curl(&bed.client, target, "/missing")).unwrap_err();
    tshark.wait_for_line("\t404", TIMEOUT)?;

    let output = tshark.output();
    // Only a clean exit removes its temporary file.
    tshark.signal(libc::SIGINT)?;
    tshark.wait(TIMEOUT)?;
    let rows = output
        .lines()
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let mut statuses = Vec::new();
    for row in rows.filter(|row| row[0] == PORT.to_string()) {
        let [_, tcp_checksum, ip_checksum, malformed, severities, status] = row[..] else {
            panic!("{row:?}");
        };
        assert_eq!((tcp_checksum, malformed), (GOOD, ""), "{row:?}");
        assert!(
            (setup.ipv6 || ip_checksum == GOOD) && !severities.contains(ERROR),
            "{row:?}"
        );
        statuses.extend(Some(status).filter(|status| !["", "100"].contains(status)));
    }
    assert_eq!(statuses, ["200", "200", "200", "200", "200", "404"]);
    Ok(())
}

#[test]
fn the_ready_line_says_how_it_serves() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let [first, second] = two_cpus();
    let server = Server::start(&bed, &format!("--cpus {first},{second}"))?;
    let [ipv4, ipv6] = targets(&bed).map(|target| target.to_string());
    let cpus = format!("{first},{second}");
    for part in [&ipv4, &ipv6, "native", "copy", "2 workers", &cpus] {
        assert!(
            server.ready_line.contains(part),
            "no {part} in {}",
            server.ready_line
        );
    }
    assert_eq!(server.process.output().lines().count(), 1);
    Ok(())
}

#[test]
fn each_listen_flag_takes_just_what_it_names() -> Outcome {
    let bed = Testbed::new()?;
    let [ipv4, ipv6] = targets(&bed);
    let other_ipv6 = SocketAddr::new(ipv6.ip(), 81);
    let flags = format!("--listen {ipv4} --listen {other_ipv6} --listen 82");
    let _server = Server::listening(&bed, &flags)?;

    for ours in [
        ipv4,
        other_ipv6,
        (ipv4.ip(), 82).into(),
        (ipv6.ip(), 82).into(),
    ] {
        greet(&bed.client, ours)?;
        let clash = bed.server.enter(|| TcpListener::bind(ours)).unwrap_err();
        assert_eq!(clash.kind(), ErrorKind::AddrInUse, "{ours}");
    }
    assert_kernel_carried_no_tcp(&bed);
    assert_kernel_can_serve(&bed, ipv6)?;
    assert_kernel_can_serve(&bed, (ipv4.ip(), 81).into())
}

#[test]
fn replies_carry_the_priority_tag_of_the_syn() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let mut peer = Peer::new(&bed)?;
    for target in targets(&bed) {
        for (index, vlan) in (0..).zip([5 << 13, Hop::UNTAGGED]) {
            peer.hop.vlan = vlan;
            let syn_ack = peer.open(&flow_to(target, index))?;
            let reply = peer.request(&syn_ack)?;
            assert_eq!((syn_ack.vlan, reply.vlan), (vlan, vlan));
            assert!(reply.payload.ends_with(HELLO.as_bytes()));
        }
    }
    Ok(())
}
