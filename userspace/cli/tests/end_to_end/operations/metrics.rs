use std::fs::{self, File};
use std::process::Command;

use shunt_testbed::{Testbed, output_of};

use super::Scratch;
use crate::start_errors::assert_refused;
use crate::support::http::{connect, curl, greet};
use crate::support::server::*;

pub const METRICS: &str = "--metrics 198.18.0.1:9464";

pub fn fetch(bed: &Testbed, path: &str) -> std::io::Result<String> {
    output_of(&mut curl(
        &bed.client,
        (bed.server.ipv4(), 9464).into(),
        path,
    ))
}

pub fn check_with_promtool(text: &str) -> Outcome {
    let file = Scratch::new();
    fs::write(&file.0, text)?;
    output_of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(&file.0)?),
    )?;
    Ok(())
}

#[test]
fn promtool_accepts_them_and_they_count() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let _server = Server::start(&bed, METRICS)?;
    let _silent = connect(&bed.client, (bed.server.ipv4(), 9464).into())?;
    for target in targets(&bed) {
        greet(&bed.client, target)?;
    }
    let text = fetch(&bed, "/metrics")?;
    check_with_promtool(&text)?;

    assert!(
        text.lines()
            .all(|line| line.starts_with("shunt_") || line.starts_with("# "))
    );
    let requests = text
        .lines()
        .filter(|line| line.starts_with("shunt_http_requests_total{worker="));
    let requests = requests.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok());
    assert_eq!(requests.sum::<u64>(), 2);
    assert!(text.contains(r#"shunt_drops_total{worker="1",layer="tcp",reason="checksum"} 0"#));
    assert_eq!(
        fetch(&bed, "/healthz")? + &fetch(&bed, "/readyz")?,
        "ok\nok\n"
    );
    assert!(
        fetch(&bed, "/other")
            .unwrap_err()
            .to_string()
            .contains("404")
    );
    Ok(())
}

#[test]
fn an_address_that_cannot_be_bound_stops_the_start() -> Outcome {
    let bed = Testbed::new()?;
    let command = serve_command(&bed, "", "--listen 80 --metrics 198.18.0.99:9464");
    assert_refused(command, "cannot serve metrics", "--metrics");
    Ok(())
}

#[test]
fn idle_clients_cannot_keep_a_health_check_out() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, METRICS)?;
    let mut idle = Vec::new();
    for _ in 0..3 {
        for _ in 0..64 {
            idle.push(connect(&bed.client, (bed.server.ipv4(), 9464).into())?);
        }
        let curl = "curl -sSf --max-time 30 http://198.18.0.1:9464/healthz";
        assert_eq!(bed.client.run(curl)?, "ok\n");
    }
    Ok(())
}
