//! Methods, bodies and mixes.

use std::io::{Read, Write};
use std::time::Duration;
use std::{fs, thread};

use shunt_testbed::Testbed;
use tempfile::NamedTempFile;

use crate::harness::*;
use crate::servers::{Nginx, scripted, shunt};

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(18).fill(&mut bytes);
    bytes
}

#[test]
fn a_body_of_any_size_arrives_whole() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let (source, stored) = (nginx.file("source"), nginx.file("stored"));
    for (len, flags) in [
        (3, "-c 1"),
        (4000, "-c 1 --pipeline 500"),
        (6_000_000, "-c 2 --pipeline 2"),
        (100_000, "-c 1 --close -H Transfer-Encoding:chunked"),
    ] {
        fs::write(&source, noise(len)).unwrap();
        let flags = format!("-d 100ms -m PUT --body-file {} {flags}", source.display());
        let report = good_report(&bed, "/files/stored", &flags);
        nginx.take_log(count(&report, "/requests"));
        assert!(fs::read(&stored).unwrap() == noise(len), "{flags}");
    }
}

#[test]
fn a_reply_may_come_before_or_while_the_body_is_sent() {
    let mut body = NamedTempFile::new().unwrap();
    body.write_all(&noise(7_000_000)).unwrap();
    let flags = format!("-c 1 -d 300ms --body-file {}", body.path().display());

    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let early = good_report(&bed, "/plaintext", &flags);
    assert!(count(&early, "/connections") <= 1 + count(&early, "/requests") / 100);
    drop(nginx);

    let _shunt = shunt(&bed);
    good_report(&bed, "/echo", &flags);
}

#[test]
fn a_slow_reader_of_a_body_has_not_timed_out() {
    const LEN: usize = 600_000;
    let bed = Testbed::new().unwrap();
    bed.server
        .set_sysctl("ipv4/tcp_rmem", "4096 16384 16384")
        .unwrap();
    scripted(&bed, 80, |mut stream| {
        for _ in 0..LEN / 5000 - 1 {
            thread::sleep(Duration::from_millis(15));
            if stream.read_exact(&mut [0; 5000]).is_err() {
                return;
            }
        }
        let _ = stream.write(b"HTTP/1.1 204 No Content\r\n\r\n");
    });
    let mut body = NamedTempFile::new().unwrap();
    body.write_all(&noise(LEN)).unwrap();
    let flags = format!(
        "-c 1 -R 0.1 -d 1.5 --timeout 1s --body-file {}",
        body.path().display()
    );
    let report = report(&bed, "/", &flags);
    assert_eq!(report["errors"]["timeout"], 0, "{report:#}");
    assert_eq!(
        count(&report, "/requests") + count(&report, "/errors/unfinished"),
        1
    );
}

#[test]
fn a_mix_reaches_nginx_in_its_shares() {
    const MIX: &str = "\u{feff}5 /plaintext\r\n\r\n3 HEAD /files/mix\r\n  X-Test: own\r\n\
                       PUT /files/note\r\n  > a note\r\n/gone\r\n";
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    fs::write(nginx.file("mix"), MIX).unwrap();
    fs::write(nginx.file("note"), "").unwrap();
    let flags = "-c 2 --pipeline 30 -d 300ms --timeout 20s -H X-Test:all --requests";
    let report = report(
        &bed,
        "",
        &format!("{flags} {}", nginx.file("mix").display()),
    );
    assert_eq!(kinds_of_error(&report), ["status"]);

    let sent = count(&report, "/requests_scheduled");
    let log = nginx.take_log(sent);
    for (line, tenths) in [
        ("200 GET /plaintext all -", 5),
        ("200 HEAD /files/mix own -", 3),
        ("204 PUT /files/note all -", 1),
        ("404 GET /gone all -", 1),
    ] {
        let logged = log.iter().filter(|it| *it == line).count() as u64;
        assert_eq!(logged * 10, sent * tenths, "{line}");
    }
    assert_eq!(report["statuses"]["404"], sent / 10);
    assert_eq!(fs::read(nginx.file("note")).unwrap(), b"a note");
}

#[test]
fn head_and_a_body_from_the_command_line_are_sent() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    for (flags, method) in [("-m HEAD", "HEAD"), ("--body a=1", "POST")] {
        let report = good_report(
            &bed,
            "/chunked",
            &format!("-c 1 -d 100ms --pipeline 3 {flags}"),
        );
        let log = nginx.take_log(count(&report, "/requests"));
        assert_eq!(log[0], format!("200 {method} /chunked - -"));
    }
}
