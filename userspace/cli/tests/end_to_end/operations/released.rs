//! What release 0.1.0 promised of `shunt`: its files open, and its flags, fields and metrics exist.

use std::process::Command;

use serde_json::Value;
use shunt_testbed::{Testbed, output_of};

use super::metrics::{METRICS, fetch};
use super::{Scratch, json, shunt};
use crate::support::http::Connection;
use crate::support::server::*;

#[path = "../../released/surface.rs"]
mod surface;

#[test]
fn its_flags_exist() {
    surface::assert_has_flags("shunt", SHUNT);
}

#[test]
fn its_sample_configuration_opens_whole() -> Outcome {
    let (sample, file) = (include_str!("../../released/shunt.toml"), Scratch::new());
    std::fs::write(&file.0, sample)?;
    let check = ["serve", "--check", "--config", &file.to_string()];
    let in_force = output_of(Command::new(SHUNT).args(check))?;
    let settings = sample.lines().filter_map(|line| line.split_once(" = "));
    let settings: Vec<_> = settings.filter(|(key, _)| !key.starts_with('#')).collect();
    assert_eq!(in_force.lines().count(), 1 + settings.len(), "{in_force}");
    for (key, value) in settings {
        let bare = |text: &str| text.replace(['"', '[', ']', '_', '-'], "");
        let line = bare(&format!("\n{key} = {value}\n"));
        assert!(bare(&in_force).contains(&line), "no {line} in {in_force}");
    }
    Ok(())
}

#[test]
fn its_json_fields_and_metrics_exist() -> Outcome {
    let bed = Testbed::new()?;
    let doctor = shunt(&bed.server, "doctor --json").output()?;
    surface::assert_has_fields("doctor", &serde_json::from_slice::<Value>(&doctor.stdout)?);

    let _server = Server::start(&bed, METRICS)?;
    let mut open = Connection::open(&bed.client, targets(&bed)[0])?;
    open.greet()?;
    for command in ["stats", "conns"] {
        surface::assert_has_fields(command, &json(&bed.server, command)?);
    }
    let metrics = fetch(&bed, "/metrics")?;
    for name in surface::promised("metric ") {
        assert!(
            metrics.contains(&format!("# TYPE {name} ")),
            "{name} is gone"
        );
    }
    Ok(())
}
