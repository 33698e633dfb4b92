//! Servers that are unusual, but that other clients cope with.
//!
//! A timeout of an hour makes any stall outlast the run, so these tests count and time nothing else.

use std::fs;
use std::io::Write;

use shunt_testbed::Testbed;

use crate::harness::*;
use crate::requests::noise;
use crate::servers::{Nginx, scripted};

#[test]
fn uploads_that_are_refused_at_once_hold_no_other_request_up() {
    let bed = Testbed::new().unwrap();
    let small =
        "location = /small { client_max_body_size 1k; lingering_time 1h; lingering_timeout 1h; }";
    let nginx = Nginx::start_with(&bed, small);
    fs::write(nginx.file("upload"), noise(2_000_000)).unwrap();
    fs::write(nginx.file("mix"), "98 /plaintext\n2 PUT /small\n@ upload").unwrap();
    for mode in ["-R 5k", "--pipeline 3"] {
        let flags = format!(
            "-c 2 -n 300 {mode} --requests {}",
            nginx.file("mix").display()
        );
        let report = report_with_long_timeout(&bed, "", &flags);
        assert_eq!(
            report["statuses"],
            serde_json::json!({"200": 294, "413": 6})
        );
        assert_eq!(kinds_of_error(&report), ["status"]);
        nginx.take_log(300);
    }
}

#[test]
fn a_server_that_neither_reads_nor_closes_after_its_last_reply_is_not_waited_for() {
    let bed = Testbed::new().unwrap();
    let mut body = tempfile::NamedTempFile::new().unwrap();
    body.write_all(&noise(7_000_000)).unwrap();
    let upload = format!(
        "-c 1 -n 3 --expect-status 403 --body-file {}",
        body.path().display()
    );
    for (port, head, flags) in [
        (81, "403 No", &*upload),
        (82, "200 OK\r\nConnection: close", "-c 1 -n 3"),
    ] {
        let mut kept = Vec::new();
        scripted(&bed, port, move |mut stream| {
            let _ =
                stream.write(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n").as_bytes());
            kept.push(stream);
        });
        let report = report_with_long_timeout(&bed, &format!(":{port}/"), flags);
        assert_good(&report);
        assert_eq!(report["requests"], 3);
    }
}

#[test]
fn a_request_that_asks_for_a_close_is_the_last_on_its_connection() {
    let bed = Testbed::new().unwrap();
    scripted(&bed, 80, |mut stream| {
        let _ = stream.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
    });
    for mode in ["", " --pipeline 4", " -R 1k"] {
        let report =
            report_with_long_timeout(&bed, "/", &format!("-c 1 -n 20 -H Connection:close{mode}"));
        assert_good(&report);
        assert_eq!(report["requests"], 20);
    }
}

#[test]
fn a_large_head_is_accepted_up_to_a_limit_that_is_named() {
    let bed = Testbed::new().unwrap();
    for (port, fields) in [(81, 150), (82, 25_000), (83, 40_000)] {
        let reply = format!("HTTP/1.1 204 OK\r\n{}\r\n", "X-Ab: cd\r\n".repeat(fields));
        scripted(&bed, port, move |mut stream| {
            drop(stream.write_all(reply.as_bytes()))
        });
        let report = report_with_long_timeout(&bed, &format!(":{port}/"), "-c 1 -n 1");
        match port {
            83 => assert!(report["error_detail"].as_str().unwrap().contains("300 KiB")),
            _ => assert_good(&report),
        }
    }
}
