//! The `axum` and `proxy` examples across hot restarts. `REPLACEMENTS=50` makes more of them.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use shunt_testbed::{Process, Testbed, unnoticed};

use crate::examples::{example_command, run_example};
use crate::support::*;

fn read_head(mut stream: &TcpStream) -> io::Result<String> {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte)?;
        head.push(byte[0].into());
    }
    Ok(head)
}

fn get(mut stream: &TcpStream, path: &str, fields: &str) -> io::Result<String> {
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n{fields}\r\n").as_bytes())?;
    read_head(stream)
}

fn upgrade(bed: &Testbed) -> io::Result<TcpStream> {
    let stream = connect(bed);
    let head = get(&stream, "/echo", "Connection: upgrade\r\nUpgrade: echo\r\n")?;
    assert!(head.starts_with("HTTP/1.1 101 "), "{head}");
    Ok(stream)
}

fn assert_exits_well(mut process: Process) {
    assert!(
        process.wait(TIMEOUT).unwrap().success(),
        "{}",
        process.output()
    );
}

/// Under wrk, with an upgraded connection and a download open throughout.
fn assert_replaced_unnoticed(bed: &Testbed, name: &str, arguments: &str) -> io::Result<()> {
    let replacements = std::env::var("REPLACEMENTS").map_or(5, |count| count.parse().unwrap());
    let mut servers = vec![run_example(bed, name, arguments)];
    let (upgraded, mut download) = (upgrade(bed)?, connect(bed));
    get(&download, "/download", "")?;
    let echo = || {
        assert_echoes(&upgraded);
        std::thread::sleep(std::time::Duration::from_millis(10));
        io::Result::Ok(())
    };
    let url = format!("http://{}/plaintext", address(&bed.server));
    unnoticed(&bed.client, &url, echo, || {
        servers.extend((0..replacements).map(|_| run_example(bed, name, arguments)));
        let mut body = vec![0; 8 << 20];
        download.read_exact(&mut body)?;
        assert!(body == pattern(body.len()));
        assert_eq!(bed.server.kernel_counter("TcpOutRsts")?, 0);
        Ok(())
    })?;
    assert_echoes(&upgraded);
    drop((upgraded, download));
    let _newest = servers.pop();
    servers.into_iter().for_each(assert_exits_well);
    Ok(())
}

#[test]
fn no_client_notices_while_axum_is_replaced_under_start_tokio() -> io::Result<()> {
    assert_replaced_unnoticed(&testbed(2), "axum", "")
}

#[test]
fn no_client_notices_while_axum_is_replaced_under_install() -> io::Result<()> {
    assert_replaced_unnoticed(&testbed(2), "axum", "--install")
}

#[test]
fn no_client_or_upstream_notices_while_the_proxy_is_replaced() -> io::Result<()> {
    let bed = testbed(2);
    let upstream = Process::spawn(example_command(&bed.client, "axum", "--kernel"))?;
    upstream.wait_for_line("ready:", TIMEOUT)?;
    let upstream: SocketAddr = address(&bed.client);
    assert_replaced_unnoticed(&bed, "proxy", &format!("--upstream {upstream}"))
}

#[test]
fn a_keep_alive_connection_closes_only_after_notice_or_idleness() -> io::Result<()> {
    let bed = testbed(1);
    let old = run_example(&bed, "axum", "--install");
    let (mut busy, mut idle, upgraded) = (connect(&bed), connect(&bed), upgrade(&bed)?);
    let greet = |mut stream: &TcpStream| {
        let head = get(stream, "/plaintext", "").unwrap();
        stream.read_exact(&mut [0; "Hello, World!".len()]).unwrap();
        head.contains("connection: close")
    };
    assert!(!greet(&busy) && !greet(&idle));
    let _new = std::thread::scope(|scope| {
        scope.spawn(|| eventually("a reply said close", || greet(&busy)));
        run_example(&bed, "axum", "--install")
    });
    assert_eq!((busy.read(&mut [0])?, idle.read(&mut [0])?), (0, 0));
    // It has been silent for as long as the idle one.
    assert_echoes(&upgraded);
    drop((busy, idle, upgraded));
    assert_exits_well(old);
    Ok(())
}
