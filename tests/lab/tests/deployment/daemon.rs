//! The daemon's unit with two services under systemd, as docs/daemon.md tells it.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::{fs, ops::RangeInclusive};

use serde_json::Value;
use shunt_lab::{HELLO, Outcome, TIMEOUT, download_from, eventually, greet, ping};
use shunt_testbed::{Lab, built_program};

use crate::system::{self, Journal, has_xdp_program, install, property_of, status_of};

const DAEMON: &str = "shunt-daemon";
const SERVICES: [(&str, u16); 2] = [("shop", 8080), ("blog", 8081)];
const DYNAMIC_USERS: RangeInclusive<u64> = 61184..=65519;
const MANUAL: &str = include_str!("../../../../docs/daemon.md");

#[test]
fn two_services_share_the_daemon_under_systemd() -> Outcome {
    let lab = system::boot()?;
    let _journal = Journal(&lab, "-u shunt-daemon -u shop -u blog");
    let steps: [fn(&Lab) -> Outcome; 6] = [
        the_services_start_the_daemon,
        killing_one_service_leaves_the_other,
        a_reload_keeps_every_connection,
        an_upgrade_keeps_every_connection,
        the_services_outlive_a_killed_daemon,
        removal_stops_the_daemon,
    ];
    for (number, step) in (1..).zip(steps) {
        eprintln!("step {number}");
        step(&lab)?;
    }
    Ok(())
}

fn address(lab: &Lab, port: u16) -> SocketAddr {
    (lab.server.ipv4(), port).into()
}

fn main_process(lab: &Lab, unit: &str) -> Outcome<String> {
    property_of(lab, unit, "MainPID")
}

/// Waits until the daemon has both services, and checks that their clients then bypass the kernel.
fn both_are_served(lab: &Lab) -> Outcome {
    eventually("the daemon listens for both services", || {
        let Ok(stats) = lab.server.run("shunt stats --iface eth0 --json") else {
            return Ok(false);
        };
        let stats: Value = serde_json::from_str(&stats)?;
        let processes = stats["processes"].as_array().ok_or("no processes")?;
        let mut count = 0;
        for (unit, port) in SERVICES {
            let pid: u64 = main_process(lab, unit)?.parse()?;
            let is_it = |it: &&Value| it["pid"] == pid && it["ports"][0] == port;
            if let Some(process) = processes.iter().find(is_it) {
                assert_eq!(process["name"], unit);
                assert!(DYNAMIC_USERS.contains(&process["uid"].as_u64().ok_or("no user")?));
                count += 1;
            }
        }
        Ok(count == SERVICES.len())
    })?;
    let before = lab.server.kernel_counter("TcpPassiveOpens")?;
    for (_, port) in SERVICES {
        greet(lab, address(lab, port))?;
    }
    assert_eq!(lab.server.kernel_counter("TcpPassiveOpens")?, before);
    Ok(())
}

fn the_services_start_the_daemon(lab: &Lab) -> Outcome {
    install(lab, "")?;
    assert_eq!(property_of(lab, DAEMON, "UnitFileState")?, "disabled");
    (lab.server).run("shunt doctor --daemon --config /etc/shunt/daemon.toml")?;
    let unit = MANUAL.split("```ini\n").nth(1);
    let unit = unit.and_then(|rest| rest.split("```").next());
    let unit = unit.ok_or("the manual has no unit")?;
    for (name, port) in SERVICES {
        let program = format!("/usr/local/bin/{name}");
        (lab.server).write_file(&program, fs::read(built_program("examples/axum")?)?)?;
        lab.server.run(&format!("chmod +x {program}"))?;
        let command = format!("{program} --attach --iface eth0 --listen {port}");
        let unit = unit.replace("/usr/local/bin/shop", &command);
        (lab.server).write_file(&format!("/etc/systemd/system/{name}.service"), unit)?;
    }
    lab.server.run("systemctl enable --now shop blog")?;
    both_are_served(lab)?;
    let url = format!("http://{}/download", address(lab, SERVICES[0].1));
    download_from(lab, &url, 8 << 20)?;
    for unit in [DAEMON, "shop", "blog"] {
        let process = main_process(lab, unit)?;
        assert_ne!(status_of(lab, &process, "Uid")?, "0");
        assert_eq!(status_of(lab, &process, "CapPrm")?, "0".repeat(16));
        assert_eq!(property_of(lab, unit, "NRestarts")?, "0");
    }
    lab.server.run("curl -fsS http://127.0.0.1:9465/readyz")?;
    Ok(())
}

fn open(lab: &Lab, port: u16) -> Outcome<TcpStream> {
    let target = address(lab, port);
    let mut stream = lab.client.enter(|| TcpStream::connect(target))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    ask(&mut stream)?;
    Ok(stream)
}

fn ask(stream: &mut TcpStream) -> io::Result<()> {
    stream.write_all(b"GET /plaintext HTTP/1.1\r\nHost: test\r\n\r\n")?;
    let (mut reply, mut byte) = (Vec::new(), [0]);
    while !reply.ends_with(HELLO.as_bytes()) {
        stream.read_exact(&mut byte)?;
        reply.extend(byte);
    }
    Ok(())
}

/// Waits until systemd has started another process in place of the killed one.
fn kill(lab: &Lab, unit: &str) -> Outcome {
    let old = main_process(lab, unit)?;
    lab.server.run(&format!("kill -KILL {old}"))?;
    eventually("another process runs", || {
        Ok(![&old, "0"].contains(&&*main_process(lab, unit)?)
            && property_of(lab, unit, "SubState")? == "running")
    })
}

fn killing_one_service_leaves_the_other(lab: &Lab) -> Outcome {
    let (mut to_shop, mut to_blog) = (open(lab, SERVICES[0].1)?, open(lab, SERVICES[1].1)?);
    kill(lab, "shop")?;
    assert_eq!(to_shop.read(&mut [0])?, 0);
    ask(&mut to_blog)?;
    both_are_served(lab)
}

fn is_replaced_by(lab: &Lab, change: impl FnOnce() -> Outcome) -> Outcome {
    let old = main_process(lab, DAEMON)?;
    let started = property_of(lab, DAEMON, "InvocationID")?;
    let mut streams = [open(lab, SERVICES[0].1)?, open(lab, SERVICES[1].1)?];
    change()?;
    eventually("systemd has the new process", || {
        Ok(main_process(lab, DAEMON)? != old)
    })?;
    both_are_served(lab)?;
    streams.iter_mut().try_for_each(ask)?;
    drop(streams);
    eventually("the old process has gone", || {
        Ok(lab.server.run(&format!("kill -0 {old}")).is_err())
    })?;
    assert_eq!(property_of(lab, DAEMON, "InvocationID")?, started);
    both_are_served(lab)
}

fn a_reload_keeps_every_connection(lab: &Lab) -> Outcome {
    is_replaced_by(lab, || {
        Ok(lab.server.run("systemctl reload shunt-daemon").map(drop)?)
    })
}

fn an_upgrade_keeps_every_connection(lab: &Lab) -> Outcome {
    is_replaced_by(lab, || install(lab, "+1"))
}

fn the_services_outlive_a_killed_daemon(lab: &Lab) -> Outcome {
    let services = || Outcome::Ok([main_process(lab, "shop")?, main_process(lab, "blog")?]);
    let before = services()?;
    kill(lab, DAEMON)?;
    both_are_served(lab)?;
    assert_eq!(services()?, before);
    Ok(())
}

fn removal_stops_the_daemon(lab: &Lab) -> Outcome {
    lab.server.run("apt-get remove -y shunt")?;
    assert_eq!(main_process(lab, DAEMON)?, "0");
    assert!(!has_xdp_program(lab)?);
    ping(lab)?;
    // The services go on with the kernel's stack.
    greet(lab, address(lab, SERVICES[1].1))
}
