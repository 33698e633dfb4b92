//! Each example, as a process, against a real client.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io, thread};

use shunt_testbed::{Host, Process, Testbed};

use crate::support::*;

pub fn example_path(name: &str) -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let path = test.ancestors().nth(2).unwrap().join("examples").join(name);
    assert!(
        path.exists(),
        "build the examples first: cargo build -p shunt --examples"
    );
    path
}

pub fn example_command(host: &Host, name: &str, arguments: &str) -> Command {
    let mut command = host.command(example_path(name));
    command
        .env("SHUNT_REPLACE", "true")
        .env("SHUNT_SHUTDOWN_TIMEOUT", "1h")
        .args(["--iface", host.interface(), "--listen", &PORT.to_string()])
        .args(arguments.split_whitespace());
    command
}

/// It replaces the one that runs, if any does.
pub fn run_example(bed: &Testbed, name: &str, arguments: &str) -> Process {
    let process = Process::spawn(example_command(&bed.server, name, arguments)).unwrap();
    process.wait_for_line("ready:", TIMEOUT).unwrap();
    process
}

/// The body, followed by the version of HTTP that carried it.
fn curl(bed: &Testbed, arguments: &str) -> String {
    let line = format!("curl -sSf --noproxy * --max-time 30 -w %{{http_version}} {arguments}");
    bed.client.run(&line).unwrap()
}

#[test]
fn both_echo_servers_return_every_byte() {
    let (bed, bytes) = (testbed(2), pattern(8 << 20));
    for name in ["echo", "async_echo"] {
        let _server = run_example(&bed, name, "");
        for ip in bed.server.addresses() {
            let stream = try_connect(&bed, (ip, PORT).into()).unwrap();
            assert!(exchange(&stream, &bytes) == bytes, "{name} over {ip}");
        }
    }
}

#[test]
fn axum_serves_http_1_and_2() {
    let bed = testbed(1);
    for sockets in ["", "--plain", "--kernel"] {
        let _server = run_example(&bed, "axum", sockets);
        for ip in bed.server.addresses() {
            let url = format!("http://{}/plaintext", SocketAddr::new(ip, PORT));
            assert_eq!(curl(&bed, &url), "Hello, World!1.1");
            assert_eq!(
                curl(&bed, &format!("--http2-prior-knowledge {url}")),
                "Hello, World!2"
            );
        }
        let through_kernel = bed.server.kernel_counter("TcpPassiveOpens").unwrap();
        assert_eq!(through_kernel, if sockets == "--kernel" { 4 } else { 0 });
    }
}

#[test]
fn curl_verifies_the_https_example() {
    let bed = testbed(1);
    let directory =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("tls-{}", std::process::id()));
    fs::create_dir_all(&directory).unwrap();
    let mut openssl = bed.client.command_line(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
         -addext subjectAltName=IP:{} -keyout key.pem -out cert.pem",
        bed.server.ipv4()
    ));
    shunt_testbed::output_of(openssl.current_dir(&directory)).unwrap();
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| directory.join(name).display().to_string());
    let url = format!("https://{}/plaintext", address(&bed.server));

    let server = run_example(&bed, "https", &format!("--cert {cert} --key {key}"));
    assert_eq!(
        curl(&bed, &format!("--cacert {cert} --http2 {url}")),
        "Hello, World!2"
    );
    assert_eq!(
        curl(&bed, &format!("--cacert {cert} --http1.1 {url}")),
        "Hello, World!1.1"
    );
    drop(server);
    fs::remove_dir_all(directory).unwrap();

    let _self_signed = run_example(&bed, "https", "");
    assert_eq!(curl(&bed, &format!("--insecure {url}")), "Hello, World!2");
}

#[test]
fn the_proxy_carries_half_closed_streams_on_two_queues() {
    const CLIENTS: usize = 16;
    // It answers only after the end of the request, so only a half-close gets an answer.
    fn reverse(mut stream: TcpStream) {
        let mut bytes = read_all(&stream).unwrap();
        bytes.reverse();
        stream.write_all(&bytes).unwrap();
    }
    let (bed, request) = (testbed(2), pattern(1 << 20));
    let reply: Vec<u8> = request.iter().rev().copied().collect();
    kernel_server(&bed, CLIENTS, reverse);
    let _proxy = run_example(
        &bed,
        "proxy",
        &format!("--upstream {}", address(&bed.client)),
    );

    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| assert!(exchange(&connect(&bed), &request) == reply));
        }
    });
    assert_eq!(bed.server.kernel_counter("TcpInSegs").unwrap(), 0);
}

#[test]
fn the_proxy_resets_a_client_whose_upstream_refuses() {
    let bed = testbed(1);
    let _proxy = run_example(
        &bed,
        "proxy",
        &format!("--upstream {}", address(&bed.client)),
    );
    let outcome = try_connect(&bed, address(&bed.server)).and_then(|stream| read_all(&stream));
    assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}
