//! Shunt beside Debian's `xdp-filter`, in libxdp's dispatcher.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use shunt_lab::{HELLO, Outcome, Server, TIMEOUT, echo, greet, targets};
use shunt_testbed::{Driver, Kernel, Lab, Nic, built_program};

const FILTER: &str = "xdpfilt_alw_tcp";
const LOAD_FILTER: &str = "xdp-filter load server0 --features tcp";
const OBJECTS: &str = "/usr/lib/x86_64-linux-gnu/bpf";

fn boot(kernel: Kernel) -> Outcome<Lab> {
    let lab = Lab::builder(kernel, Nic::new(Driver::VirtioNet));
    let lab = lab.program(built_program("shunt")?).program("xdp-filter");
    let lab = lab.program("xdp-loader").boot()?;
    (lab.server).shell(&format!("mount -t bpf bpf /sys/fs/bpf; mkdir -p {OBJECTS}"))?;
    for name in ["xdp-dispatcher", FILTER] {
        let path = format!("{OBJECTS}/{name}.o");
        lab.server.write_file(&path, std::fs::read(&path)?)?;
    }
    Ok(lab)
}

/// The dispatcher's programs in their order, as libxdp reads them.
fn programs(lab: &Lab) -> Outcome<Vec<String>> {
    let status = lab.server.run("xdp-loader status server0")?;
    let rows = status
        .lines()
        .filter(|line| line.trim_start().starts_with("=>"));
    Ok(Vec::from_iter(rows.filter_map(|row| {
        Some(row.split_whitespace().nth(2)?.to_owned())
    })))
}

fn pin_directories(lab: &Lab) -> Outcome<usize> {
    Ok(lab.server.run("ls /sys/fs/bpf/xdp")?.lines().count())
}

fn connect(lab: &Lab, target: SocketAddr, timeout: Duration) -> std::io::Result<TcpStream> {
    lab.client
        .enter(|| TcpStream::connect_timeout(&target, timeout))
}

fn greet_on(mut stream: &TcpStream) -> Outcome {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /plaintext HTTP/1.1\r\nHost: a\r\n\r\n")?;
    let mut reply = Vec::new();
    while !reply.ends_with(HELLO.as_bytes()) {
        let mut byte = [0];
        stream.read_exact(&mut byte)?;
        reply.extend(byte);
    }
    Ok(())
}

fn assert_the_filter_guards_our_port(lab: &Lab) -> Outcome {
    let [ipv4, ipv6] = targets(lab);
    lab.server.run("xdp-filter port 8080")?;
    let blocked = connect(lab, ipv4, Duration::from_secs(2));
    assert_eq!(blocked.unwrap_err().kind(), ErrorKind::TimedOut);
    lab.server.run("xdp-filter port 8080 --remove")?;
    greet(lab, ipv4)?;
    echo(lab, ipv6, 100_000)
}

fn assert_the_kernel_gets_our_port(lab: &Lab) {
    for target in targets(lab) {
        let refused = connect(lab, target, TIMEOUT).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
    }
}

fn kill(mut server: Server<'_>) -> Outcome {
    server.process.signal(libc::SIGKILL)?;
    Ok(server.process.wait(TIMEOUT).map(drop)?)
}

fn after_the_filter(lab: &Lab) -> Outcome {
    lab.server.run(LOAD_FILTER)?;
    let findings = lab.server.run("shunt doctor --iface server0")?;
    assert!(findings.contains(&format!("joins {FILTER}")), "{findings}");
    let server = Server::start(lab, "--copy-mode copy --xdp-cookies always")?;
    assert_eq!(programs(lab)?, [FILTER, "shunt"]);
    assert_the_filter_guards_our_port(lab)?;
    assert!(server.stats()?.total("xdp.cookies_sent") >= 2);

    kill(server)?;
    assert_eq!(programs(lab)?, [FILTER, "shunt"]);
    assert_the_kernel_gets_our_port(lab);
    let server = Server::start(lab, "--copy-mode copy")?;
    assert_eq!(programs(lab)?, [FILTER, "shunt"]);
    greet(lab, targets(lab)[0])?;
    server.stop()?;
    assert_eq!(programs(lab)?, [FILTER]);
    assert_eq!(pin_directories(lab)?, 1);
    Ok(lab.server.run("xdp-filter unload server0").map(drop)?)
}

fn before_the_filter(lab: &Lab) -> Outcome {
    let server = Server::start(lab, "--share-xdp")?;
    let open = connect(lab, targets(lab)[0], TIMEOUT)?;
    lab.server.run(LOAD_FILTER)?;
    assert_eq!(programs(lab)?, [FILTER, "shunt"]);
    assert_the_filter_guards_our_port(lab)?;
    lab.server.run("xdp-filter unload server0")?;
    assert_eq!(programs(lab)?, ["shunt"]);
    greet_on(&open)?;

    // With only a stale program there, a server attaches alone.
    kill(server)?;
    assert_the_kernel_gets_our_port(lab);
    let server = Server::start(lab, "")?;
    assert!(lab.server.describe_link()?.contains("name shunt "));
    assert_eq!(pin_directories(lab)?, 0);
    server.stop()?;

    let mut server = Server::start(lab, "--share-xdp")?;
    lab.server.run("xdp-loader unload server0 --all")?;
    assert_eq!(server.process.wait(TIMEOUT)?.code(), Some(1));
    assert!(
        server
            .process
            .output()
            .contains("another tool has detached")
    );
    Ok(())
}

fn through_hot_restarts(lab: &Lab) -> Outcome {
    lab.server.run(LOAD_FILTER)?;
    let target = targets(lab)[0];
    let mut old = Server::start(lab, "")?;
    let open = connect(lab, target, TIMEOUT)?;
    greet_on(&open)?;
    let resets = lab.server.kernel_counter("TcpOutRsts")?;
    let mut new = Server::start(lab, "--replace --user 65534")?;
    greet_on(&open)?;
    drop(open);
    assert!(old.process.wait(TIMEOUT)?.success());
    assert_eq!(programs(lab)?, [FILTER, "shunt"]);
    assert_the_filter_guards_our_port(lab)?;
    assert!(new.stats()?.total("xdp.redirected") > 0);

    // A process without privileges leaves a program that passes everything.
    let mut last = Server::start(lab, "--replace")?;
    assert!(new.process.wait(TIMEOUT)?.success());
    greet(lab, target)?;
    assert_eq!(lab.server.kernel_counter("TcpOutRsts")?, resets);
    last.process.signal(libc::SIGTERM)?;
    assert!(last.process.wait(TIMEOUT)?.success());
    assert_eq!(programs(lab)?, [FILTER]);
    assert_eq!(pin_directories(lab)?, 1);
    Ok(lab.server.run("xdp-filter unload server0").map(drop)?)
}

#[test]
fn shunt_starts_before_or_after_a_filter_and_is_replaced_on_6_18() -> Outcome {
    let lab = boot(Kernel::V6_18)?;
    after_the_filter(&lab)?;
    before_the_filter(&lab)?;
    through_hot_restarts(&lab)
}

#[test]
fn shunt_starts_before_or_after_a_filter_on_6_1() -> Outcome {
    let lab = boot(Kernel::V6_1)?;
    after_the_filter(&lab)?;
    before_the_filter(&lab)
}
