//! The life of the package under systemd, as docs/deploy.md tells it.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use shunt_lab::{Outcome, TIMEOUT, eventually, greet, ping, serves, targets};
use shunt_testbed::Lab;

use crate::system::{
    self, Journal, capability_mask, has_xdp_program, install, property_of, status_of,
};

const CAPABILITIES: [&str; 6] = [
    "BPF",
    "PERFMON",
    "NET_ADMIN",
    "NET_RAW",
    "IPC_LOCK",
    "NET_BIND_SERVICE",
];

#[test]
fn the_package_lives_its_whole_life_under_systemd() -> Outcome {
    let lab = system::boot()?;
    let steps: [fn(&Lab) -> Outcome; 11] = [
        installs_without_starting,
        a_wrong_interface_fails_the_start,
        serves_once_ready_as_a_dynamic_user,
        the_watchdog_spares_a_sound_server_and_replaces_a_frozen_one,
        comes_back_after_sigkill,
        stops_and_restarts,
        takes_a_cookie_key_as_the_unit_advises,
        a_reload_replaces_it_unless_the_settings_are_wrong,
        an_upgrade_replaces_it_and_keeps_the_settings,
        removal_stops_it,
        a_purge_leaves_nothing,
    ];
    let _journal = Journal(&lab, "-u shunt");
    for (number, step) in (1..).zip(steps) {
        eprintln!("step {number}");
        step(&lab)?;
    }
    Ok(())
}

fn property(lab: &Lab, name: &str) -> Outcome<String> {
    property_of(lab, "shunt", name)
}

fn installs_without_starting(lab: &Lab) -> Outcome {
    install(lab, "")?;
    assert_eq!(property(lab, "UnitFileState")?, "disabled");
    assert_eq!(property(lab, "ActiveState")?, "inactive");
    lab.server.run("shunt doctor --iface eth0")?;
    lab.server
        .run("shunt serve --config /etc/shunt/shunt.toml --check")?;
    Ok(())
}

fn a_wrong_interface_fails_the_start(lab: &Lab) -> Outcome {
    lab.server
        .run("sed -i s/eth0/eth7/ /etc/shunt/shunt.toml")?;
    assert!(lab.server.run("systemctl start shunt").is_err());
    eventually("the journal names the interface", || {
        Ok(lab.server.run("journalctl -u shunt")?.contains("eth7"))
    })?;
    lab.server.run("systemctl stop shunt")?;
    lab.server
        .shell("systemctl reset-failed; sed -i s/eth7/eth0/ /etc/shunt/shunt.toml")?;
    Ok(())
}

fn serves_once_ready_as_a_dynamic_user(lab: &Lab) -> Outcome {
    lab.server.run("systemctl enable --now shunt")?;
    // No waiting: systemctl returns only when the server has said that it is ready.
    lab.server.run("curl -fsS http://127.0.0.1:9464/readyz")?;
    serves(lab)?;
    let process = property(lab, "MainPID")?;
    let user: u32 = status_of(lab, &process, "Uid")?.parse()?;
    assert!(
        (61184..=65519).contains(&user),
        "{user} is not a dynamic user"
    );
    assert_eq!(
        status_of(lab, &process, "CapBnd")?,
        capability_mask(CAPABILITIES)
    );
    assert!(
        lab.server
            .run("shunt stats --iface eth0")?
            .contains("http.requests")
    );
    Ok(())
}

/// Sends the server a signal, and waits until systemd has another one serving.
fn is_replaced_after(lab: &Lab, signal: &str) -> Outcome {
    let old = property(lab, "MainPID")?;
    lab.server.run(&format!("kill -{signal} {old}"))?;
    eventually("another server is ready", || {
        Ok(![&old, "0"].contains(&&*property(lab, "MainPID")?)
            && property(lab, "SubState")? == "running")
    })?;
    serves(lab)
}

fn the_watchdog_spares_a_sound_server_and_replaces_a_frozen_one(lab: &Lab) -> Outcome {
    let microseconds = |name| -> Outcome<u64> { Ok(property(lab, name)?.parse()?) };
    let started = microseconds("ActiveEnterTimestampMonotonic")?;
    assert_eq!(property(lab, "WatchdogUSec")?, "15s");
    eventually(
        "the watchdog has been fed for longer than its limit",
        || Ok(microseconds("WatchdogTimestampMonotonic")? > started + 16_000_000),
    )?;
    assert_eq!(property(lab, "NRestarts")?, "0");

    is_replaced_after(lab, "STOP")?;
    assert!(
        lab.server
            .run("journalctl -u shunt")?
            .contains("Watchdog timeout")
    );
    Ok(())
}

fn comes_back_after_sigkill(lab: &Lab) -> Outcome {
    is_replaced_after(lab, "KILL")
}

fn stops_and_restarts(lab: &Lab) -> Outcome {
    lab.server.run("systemctl stop shunt")?;
    assert_eq!(property(lab, "Result")?, "success");
    assert!(!has_xdp_program(lab)?);
    ping(lab)?;
    for verb in ["start", "restart"] {
        lab.server.run(&format!("systemctl {verb} shunt"))?;
        greet(lab, targets(lab)[0])?;
    }
    Ok(())
}

fn takes_a_cookie_key_as_the_unit_advises(lab: &Lab) -> Outcome {
    lab.server.shell(
        r#"head -c 32 /dev/urandom | install -m 600 /dev/stdin /etc/shunt/cookie-key
        echo 'cookie-key-file = "/run/shunt/cookie-key"' >>/etc/shunt/shunt.toml
        echo 'syn-cookies = "always"' >>/etc/shunt/shunt.toml
        (echo '[Service]'; sed -n '/For a fleet/,/^$/s/^#\([A-Z]\)/\1/p' /lib/systemd/system/shunt.service) |
            systemctl edit --stdin shunt
        systemctl restart shunt"#,
    )?;
    serves(lab)
}

/// Checks that `change` brings a new main process, while a download from the old one goes on.
fn is_replaced_by(lab: &Lab, change: impl FnOnce() -> Outcome) -> Outcome {
    const LENGTH: u64 = 16 << 20;
    let (old, started) = (property(lab, "MainPID")?, property(lab, "InvocationID")?);
    let mut stream = lab.client.enter(|| TcpStream::connect(targets(lab)[0]))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    write!(stream, "GET /bytes/{LENGTH} HTTP/1.0\r\n\r\n")?;
    stream.read_exact(&mut [0])?;
    change()?;
    eventually("systemd has the new process", || {
        Ok(property(lab, "MainPID")? != old)
    })?;
    let stats = lab.server.run("shunt stats --iface eth0")?;
    assert!(
        stats.contains(&format!("process {old} still draining")),
        "{stats}"
    );
    assert!(io::copy(&mut stream, &mut io::sink())? > LENGTH);
    drop(stream);
    eventually("the old process has gone", || {
        Ok(lab.server.run(&format!("kill -0 {old}")).is_err())
    })?;
    assert_eq!(property(lab, "InvocationID")?, started);
    assert_eq!(property(lab, "SubState")?, "running");
    lab.server.run("curl -fsS http://127.0.0.1:9464/readyz")?;
    serves(lab)
}

fn a_reload_replaces_it_unless_the_settings_are_wrong(lab: &Lab) -> Outcome {
    let (edit, reload) = (
        |script| lab.server.shell(script),
        || lab.server.run("systemctl reload shunt"),
    );
    edit(
        r#"sed -i 's/^shutdown-timeout.*/shutdown-timeout = "1h"\nstall-timeout = "1h"/' /etc/shunt/shunt.toml"#,
    )?;
    reload()?;
    is_replaced_by(lab, || Ok(reload().map(drop)?))?;
    let process = property(lab, "MainPID")?;
    assert!((61184..=65519).contains(&status_of(lab, &process, "Uid")?.parse::<u32>()?));
    assert_eq!(
        status_of(lab, &process, "CapEff")?,
        capability_mask(CAPABILITIES)
    );

    edit("echo 'busy-poll = true' >>/etc/shunt/shunt.toml")?;
    assert!(reload().is_err());
    edit("sed -i /^busy-poll/d /etc/shunt/shunt.toml")?;
    let fed = || -> Outcome<u64> { Ok(property(lab, "WatchdogTimestampMonotonic")?.parse()?) };
    let before = fed()?;
    eventually("the new process feeds the watchdog", || Ok(fed()? > before))?;
    assert_eq!(property(lab, "MainPID")?, process);
    serves(lab)
}

fn an_upgrade_replaces_it_and_keeps_the_settings(lab: &Lab) -> Outcome {
    let settings = || lab.server.run("cat /etc/shunt/shunt.toml");
    let before = settings()?;
    is_replaced_by(lab, || install(lab, "+1"))?;
    // The old program's name would end in "(deleted)".
    let program = format!("readlink /proc/{}/exe", property(lab, "MainPID")?);
    assert_eq!(lab.server.run(&program)?.trim(), "/usr/bin/shunt");
    assert_eq!(property(lab, "UnitFileState")?, "enabled");
    assert_eq!(settings()?, before);
    serves(lab)
}

fn removal_stops_it(lab: &Lab) -> Outcome {
    lab.server.run("apt-get remove -y shunt")?;
    assert_eq!(property(lab, "MainPID")?, "0");
    assert!(!has_xdp_program(lab)?);
    lab.server.run("test -f /etc/shunt/shunt.toml")?;
    ping(lab)
}

fn a_purge_leaves_nothing(lab: &Lab) -> Outcome {
    // These are the operator's own.
    lab.server
        .run("rm -r /etc/shunt/cookie-key /etc/systemd/system/shunt.service.d")?;
    lab.server.run("apt-get purge -y shunt")?;
    let search = "find /etc /run /usr /var -name *shunt* -not -name *shunt-guest-agent*";
    assert_eq!(lab.server.run(search)?, "");
    assert_eq!(property(lab, "LoadState")?, "not-found");
    Ok(())
}
