//! `tcp://`, against Debian's redis and memcached.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::Value;
use shunt_testbed::Testbed;

use crate::harness::*;
use crate::requests::noise;
use crate::servers::{accept_each, start_server};

fn load(bed: &Testbed, port: u16, send: &str, flags: &str) -> Value {
    let arguments = format!(
        "tcp://{}:{port} --json --timeout 1m {flags}",
        bed.server.ipv4()
    );
    report_of(
        &command(bed, &arguments)
            .args(["--send", send])
            .output()
            .unwrap(),
    )
}

/// What the server says to the kernel's TCP.
fn ask(bed: &Testbed, port: u16, request: &str) -> String {
    let connect = || TcpStream::connect((bed.server.ipv4(), port));
    let (mut stream, mut reply) = (bed.client.enter(connect).unwrap(), String::new());
    stream
        .write_all(format!("{request}\r\nquit\r\n").as_bytes())
        .unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn redis_counts_the_same_commands() {
    let bed = Testbed::new().unwrap();
    let _redis = start_server(&bed, "redis-server --protected-mode no", 6379);
    assert_good(&load(
        &bed,
        6379,
        r"INCR n\r\n",
        r"--reply-until \r\n -c 5 --pipeline 16 -n 5000",
    ));
    assert!(ask(&bed, 6379, "GET n").starts_with("$4\r\n5000\r\n"));
    assert_good(&load(
        &bed,
        6379,
        r"PING\r\n",
        "--reply-length 7 --expect-body +PONG --close -c 2 -n 9",
    ));
    let refused = load(
        &bed,
        6379,
        r"NONSENSE\r\n",
        r"--reply-until \r\n --expect-body +OK -c 1 -n 3",
    );
    assert_eq!(refused["errors"]["body"], 3);
    let too_short = load(&bed, 6379, r"PING\r\n", "--reply-length 5 -c 1 -n 3");
    assert_eq!(too_short["errors"]["length"], 3);
}

#[test]
fn memcached_counts_the_same_hits() {
    let bed = Testbed::new().unwrap();
    let _memcached = start_server(&bed, "memcached -u root -t 1 -U 0", 11211);
    let set = format!(r"set k 0 0 9000\r\n{}\r\n", "v".repeat(9000));
    assert_good(&load(
        &bed,
        11211,
        &set,
        r"--reply-until \r\n --expect-body STORED -c 1 -n 1",
    ));
    let flags = r"--reply-until END\r\n --expect-body VALUE -c 3 --pipeline 2 -R 10k -n 500";
    assert_good(&load(&bed, 11211, r"get k\r\n", flags));
    assert!(ask(&bed, 11211, "stats").contains("get_hits 500\r\n"));
}

#[test]
fn an_echo_must_have_the_same_bytes() {
    let bed = Testbed::new().unwrap();
    accept_each(&bed, 7, |stream| drop(io::copy(&mut &stream, &mut &stream)));
    let mut body = tempfile::NamedTempFile::new().unwrap();
    body.write_all(&noise(3_000_000)).unwrap();
    let (address, path) = (bed.server.ipv4(), body.path().display());
    let arguments =
        format!("tcp://{address}:7 --json --timeout 1m --reply-echo -c 1 -n 2 --body-file {path}");
    assert_good(&report_of(&output(&bed, &arguments)));

    accept_each(&bed, 8, |mut stream| {
        let _ = stream.read(&mut [0; 4]).and_then(|_| stream.write(b"pong"));
        let _ = stream.shutdown(Shutdown::Write);
    });
    assert_eq!(
        load(&bed, 8, "ping", "--reply-echo -c 1 -n 1")["errors"]["body"],
        1
    );
}
