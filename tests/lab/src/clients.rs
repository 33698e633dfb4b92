//! curl, wrk and ping, from the client's namespace.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Stdio;
use std::thread;

use shunt_testbed::Lab;

use crate::waiting::{Outcome, TIMEOUT, eventually};

pub const PORT: u16 = 8080;
pub const HELLO: &str = "Hello, World!";

/// Where the server listens, over IPv4 and over IPv6.
pub fn targets(lab: &Lab) -> [SocketAddr; 2] {
    lab.server.addresses().map(|address| (address, PORT).into())
}

/// Checks that curl gets exactly `expected` from `url`, to which it posts `body` if there is one.
fn fetch(lab: &Lab, url: &str, body: &[u8], expected: &[u8]) -> Outcome {
    let seconds = TIMEOUT.as_secs();
    let post = if body.is_empty() {
        ""
    } else {
        "--data-binary @-"
    };
    let line = format!("curl --disable -sSk --fail --globoff --max-time {seconds} {post} {url}");
    let mut command = lab.client.command_line(&line);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut curl = command.spawn()?;
    let mut input = curl.stdin.take().expect("it is piped");
    let output = thread::scope(|scope| {
        scope.spawn(move || input.write_all(body));
        curl.wait_with_output()
    })?;
    if !output.status.success() {
        return Err(format!("{url}: {}", String::from_utf8_lossy(&output.stderr).trim()).into());
    }
    let right = output
        .stdout
        .iter()
        .zip(expected)
        .take_while(|(got, due)| got == due)
        .count();
    assert!(
        output.stdout == expected,
        "{url} differs from byte {right} on"
    );
    Ok(())
}

pub fn greet(lab: &Lab, target: SocketAddr) -> Outcome {
    fetch(
        lab,
        &format!("http://{target}/plaintext"),
        &[],
        HELLO.as_bytes(),
    )
}

/// Fetches `/bytes/N` and checks each byte.
pub fn download(lab: &Lab, target: SocketAddr, length: usize) -> Outcome {
    download_from(lab, &format!("http://{target}/bytes/{length}"), length)
}

/// Checks that byte N is N modulo 251.
pub fn download_from(lab: &Lab, url: &str, length: usize) -> Outcome {
    let pattern: Vec<_> = (0..length).map(|index| (index % 251) as u8).collect();
    fetch(lab, url, &[], &pattern)
}

/// Uploads bytes that never repeat to `/echo`, and checks each one that comes back.
pub fn echo(lab: &Lab, target: SocketAddr, length: usize) -> Outcome {
    let mut state = 1_u64;
    let next = |_| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 56) as u8
    };
    let body: Vec<_> = (0..length).map(next).collect();
    fetch(lab, &format!("http://{target}/echo"), &body, &body)
}

/// A greeting, an upload and a download of 2 MiB, over IPv4 and over IPv6.
pub fn serves(lab: &Lab) -> Outcome {
    targets(lab).into_iter().try_for_each(|target| {
        greet(lab, target)?;
        echo(lab, target, 2 << 20)?;
        download(lab, target, 2 << 20)
    })
}

/// Runs wrk on 64 connections, a second at a time, until it has had `requests` replies. None may fail.
pub fn wrk(lab: &Lab, target: SocketAddr, requests: u64) -> Outcome {
    let mut answered = 0;
    eventually("wrk has its replies", || {
        let line = format!("wrk -t 1 -c 64 -d 1s --timeout 60s http://{target}/plaintext");
        let report = lab.client.run(&line)?;
        assert!(
            !report.contains("errors") && !report.contains("Non-2xx"),
            "{report}"
        );
        let count = report
            .lines()
            .find_map(|line| line.split_once(" requests in "));
        answered += count.ok_or(&*report)?.0.trim().parse::<u64>()?;
        Ok(answered >= requests)
    })
}

/// Checks that the guest's own kernel can be reached, over IPv4 and over IPv6.
pub fn ping(lab: &Lab) -> Outcome {
    lab.server.addresses().into_iter().try_for_each(|address| {
        eventually(&format!("{address} answers ping"), || {
            Ok(lab.client.run(&format!("ping -c 1 -W 1 {address}")).is_ok())
        })
    })
}
