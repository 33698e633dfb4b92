//! The load generator, with the command, arguments and capabilities of its Kubernetes Job.

use serde_json::Value;
use shunt_lab::{Outcome, TIMEOUT, ping, with_shunt};
use shunt_testbed::{Driver, Kernel, Nic};

use crate::zero_copy::start_nginx_on_client;

const MANIFEST: &str = include_str!("../../../../deploy/load-job.yaml");

/// The items of the manifest's list `key: [a, b]`.
fn inline_list(key: &str) -> Outcome<Vec<&'static str>> {
    let (_, rest) = MANIFEST.split_once(&format!(" {key}: [")).ok_or(key)?;
    Ok(rest.split_once(']').ok_or(key)?.0.split(", ").collect())
}

/// The container's command line, with the variables that a user sets.
fn command_line(variables: &[(&str, &str)]) -> Outcome<String> {
    let lines = MANIFEST.split_once(" args:\n").ok_or("no args")?.1.lines();
    let mut words = inline_list("command")?;
    words.extend(lines.map_while(|line| line.trim().strip_prefix("- ")));
    let mut line = words.join(" ");
    for (name, value) in variables {
        assert!(MANIFEST.contains(&format!("{{name: {name}, ")), "{name}");
        line = line.replace(&format!("$({name})"), value);
    }
    assert!(!line.contains('$'), "{line}");
    Ok(line)
}

#[test]
fn makes_load_with_exactly_the_jobs_capabilities() -> Outcome {
    let lab = with_shunt(Kernel::V6_18, Nic::new(Driver::Igb))?;
    let lab = lab.program("setpriv").boot()?;
    let _nginx = start_nginx_on_client(&lab)?;

    let granted = inline_list("add")?;
    let set = format!("-all,+{}", granted.join(",+").to_lowercase());
    let confined = format!("/usr/bin/setpriv --no-new-privs --inh-caps=-all --bounding-set={set}");
    let status = (lab.server).run(&format!("{confined} grep CapEff /proc/self/status"))?;
    let effective = u64::from_str_radix(status.trim_start_matches("CapEff:").trim(), 16)?;
    assert_eq!(effective.count_ones() as usize, granted.len());

    let start = lab.server.run("date +%s")?.trim().parse::<u64>()? + 20;
    let load = command_line(&[
        ("URL", &format!("http://{}:8080/", lab.client.ipv4())),
        ("IFACE", "server0"),
        ("CONNECTIONS", "20"),
        ("RATE", "10"),
        ("DURATION", "2s"),
        ("START_AT", &start.to_string()),
    ])?;
    // A pod's log has both streams.
    let script = format!("{confined} {load} >/tmp/log 2>&1 || ! cat /tmp/log");
    let mut pod = lab.server.spawn_words(&["sh", "-c", &script])?;
    assert!(pod.wait(TIMEOUT)?.success(), "{}", pod.output());

    let report = lab.server.run("shunt-bench merge /tmp/log --json")?;
    let report: Value = serde_json::from_str(&report)?;
    assert_eq!(report["requests"], 20, "{report:#}");
    ping(&lab)
}
