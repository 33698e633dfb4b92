use serde_json::Value;
use shunt_testbed::{Testbed, output_of};

use super::{json, shunt};
use crate::start_errors::WITHOUT_CAPABILITIES;
use crate::support::server::*;

/// The finding of one check, with the doctor run through the words of `wrapper`.
fn finding(bed: &Testbed, wrapper: &str, check: &str) -> Outcome<Value> {
    let mut command = bed.server.command_line(&format!("env {wrapper}"));
    let output = command
        .args([SHUNT, "doctor", "--iface", "server0", "--json"])
        .output()?;
    let report: Value = serde_json::from_slice(&output.stdout)?;
    assert_eq!(report["ready"], output.status.success());
    let mut findings = report["findings"].as_array().into_iter().flatten();
    Ok(findings
        .find(|finding| finding["check"] == check)
        .ok_or("no such check")?
        .clone())
}

/// Checks that there is trouble, runs the command that the doctor gives, and checks that it helped.
fn apply_fix(bed: &Testbed, wrapper: &str, check: &str) -> Outcome {
    let before = finding(bed, wrapper, check)?;
    assert_ne!(before["level"], "ok", "{before}");
    bed.server.run(
        before["fix"]
            .as_str()
            .ok_or("no fix")?
            .trim_start_matches("sudo "),
    )?;
    eventually(check, || Ok(finding(bed, wrapper, check)?["level"] == "ok"))
}

#[test]
fn a_veth_is_ready_and_is_left_as_it_was() -> Outcome {
    let bed = Testbed::new()?;
    let state =
        || Outcome::Ok(bed.server.describe_link()? + &bed.server.run("ethtool -k server0")?);
    let before = state()?;
    assert_eq!(json(&bed.server, "doctor")?["ready"], true);
    assert!(output_of(&mut shunt(&bed.server, "doctor"))?.contains("veth runs XDP natively"));
    assert_eq!(state()?, before);
    Ok(())
}

#[test]
fn its_commands_fix_what_it_finds() -> Outcome {
    let bed = Testbed::builder().queues(4).build()?;
    apply_fix(&bed, &format!("taskset -c {}", two_cpus()[0]), "queues")?;
    bed.server.set_link("down")?;
    apply_fix(&bed, "", "link")
}

#[test]
fn its_command_for_a_running_server_lists_the_ports_and_leaves_them_served() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let found = finding(&bed, "", "xdp-program")?;
    let command = found["fix"].as_str().ok_or("no fix")?;
    let preview = bed.server.run(&command.replace("sudo shunt", SHUNT))?;
    assert!(preview.contains("would close [::]:8080"), "{preview}");
    crate::support::http::greet(&bed.client, targets(&bed)[0])
}

#[test]
fn it_names_missing_privileges_and_a_low_memlock_limit() -> Outcome {
    let bed = Testbed::new()?;
    let wrapper = format!("prlimit --memlock=65536 {WITHOUT_CAPABILITIES}");
    for (check, cause) in [("privileges", "CAP_BPF"), ("memlock", "64 KiB")] {
        let found = finding(&bed, &wrapper, check)?;
        assert!(
            found["level"] == "fail" && found["message"].to_string().contains(cause),
            "{found}"
        );
    }
    Ok(())
}

#[test]
fn what_it_fails_serve_refuses_in_the_same_words() -> Outcome {
    let bed = Testbed::new()?;
    let _other = bed
        .server
        .enter(|| std::net::TcpListener::bind("[::]:81"))?;
    for (wrapper, flags, check) in [
        ("", "--copy-mode zero-copy", "zero-copy"),
        ("", "--cpus 4000", "cpus"),
        ("", "--user no-such-user", "user"),
        ("", "--listen 81", "ports"),
        ("", "--listen 192.0.2.1:82", "ports"),
        (WITHOUT_CAPABILITIES, "", "privileges"),
        (
            "prlimit --memlock=65536 setpriv --bounding-set=-ipc_lock",
            "",
            "memlock",
        ),
    ] {
        let run = |command: &str| {
            let line =
                format!("env {wrapper} {SHUNT} {command} --iface server0 --listen 8080 {flags}");
            bed.server.command_line(&line).output()
        };
        let report: Value = serde_json::from_slice(&run("doctor --json")?.stdout)?;
        let mut findings = report["findings"].as_array().into_iter().flatten();
        let failure = findings
            .find(|finding| finding["level"] == "fail")
            .ok_or(flags)?;
        assert_eq!(failure["check"], check);
        let refusal = String::from_utf8(run("serve")?.stderr)?;
        // For these the doctor gives a whole command, and a refusal only what is to change.
        let fix = failure["fix"].as_str();
        let serve = "sudo shunt serve --iface server0 --listen 8080";
        let remedy = match check {
            "zero-copy" => {
                assert_eq!(fix, Some(&*format!("{serve} --copy-mode copy")));
                Some("`--copy-mode copy`")
            }
            "privileges" => {
                assert_eq!(fix, Some(serve));
                Some("start it with sudo")
            }
            _ => fix,
        };
        for words in [failure["message"].as_str(), remedy].into_iter().flatten() {
            assert!(refusal.contains(words), "{refusal} lacks {words}");
        }
        // The library says this to other programs too.
        assert!(!refusal.contains("shunt serve"), "{refusal}");
    }
    Ok(())
}

#[test]
fn a_command_that_serves_keeps_every_other_setting() -> Outcome {
    let bed = Testbed::new()?;
    let flags = "--iface server0 --listen 80 --copy-mode zero-copy --allow 198.18.0.2 --allow ::/0";
    let line = format!("env SHUNT_USER=nobody {SHUNT} doctor --config /dev/null {flags}");
    let report = String::from_utf8(bed.server.command_line(&line).output()?.stdout)?;
    let command = "$ sudo SHUNT_USER=nobody shunt serve --config /dev/null --iface server0 \
                   --listen 80 --allow 198.18.0.2 --allow ::/0 --copy-mode copy\n";
    assert!(report.contains(command), "{report}");
    Ok(())
}
