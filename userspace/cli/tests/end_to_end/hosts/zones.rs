//! Link-local addresses in the commands. The library's own tests have those of its APIs.

use shunt_testbed::Testbed;

use crate::support::http::Connection;
use crate::support::server::*;

#[test]
fn a_zone_is_read_by_name_and_reported() -> Outcome {
    let bed = Testbed::new()?;
    bed.server
        .run("ip address add fe80::1/64 dev server0 nodad")?;
    bed.client
        .run("ip address add fe80::2/64 dev client0 nodad")?;
    let flags = format!("--listen [fe80::1%server0]:{PORT} --metrics [fe80::1%server0]:9100");
    let server = Server::listening(&bed, &flags)?;
    let (line, url) = (
        &server.ready_line,
        format!("http://[fe80::1%25server0]:{PORT}"),
    );
    assert!(line.contains(&url), "{line}");
    let curl = "curl -gsSf --max-time 30";
    assert_eq!(
        bed.server.run(&format!("{curl} {url}/plaintext"))?,
        "Hello, World!"
    );
    bed.client
        .run(&format!("{curl} http://[fe80::1%25client0]:9100/healthz"))?;

    let target = format!("[fe80::1%{}]:{PORT}", bed.client.ifindex()?);
    let mut connection = Connection::open(&bed.client, target.parse()?)?;
    connection.greet()?;
    let listed = bed.server.run(&format!("{SHUNT} conns --iface server0"))?;
    let zone = format!("%{}]:", bed.server.ifindex()?);
    assert_eq!(listed.matches(&zone).count(), 2, "{listed}");
    Ok(())
}

#[test]
fn the_zone_of_another_interface_is_refused() -> Outcome {
    let bed = Testbed::new()?;
    bed.server
        .run("ip address add fe80::1/64 dev server0 nodad")?;
    for (zone, words) in [
        ("lo", "is not server0"),
        ("1", "is not server0"),
        ("eth9", "no interface"),
    ] {
        let flags = format!("--listen [fe80::1%{zone}]:{PORT}");
        let output = serve_command(&bed, "timeout 30", &flags).output()?;
        let complaint = String::from_utf8(output.stderr)?;
        assert!(complaint.contains(words), "{complaint}");
    }
    Ok(())
}
