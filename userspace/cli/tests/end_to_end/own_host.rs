//! Health checks and sidecars, which run on the server's own host.

use shunt_testbed::Testbed;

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
