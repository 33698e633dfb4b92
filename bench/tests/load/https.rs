//! TLS, against nginx's OpenSSL.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::{fs, thread};

use shunt_testbed::{Testbed, output_of};
use tempfile::TempDir;

use crate::harness::*;
use crate::requests::noise;
use crate::servers::Nginx;

/// nginx with a certificate for secure.test: `signed` by `ca.pem`, or its `own`.
struct Site {
    bed: Testbed,
    nginx: Nginx,
    keys: TempDir,
}

impl Site {
    fn new(protocol: &str, certificate: &str) -> Self {
        let keys = TempDir::new().unwrap();
        let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
        for (name, more) in [("ca", ""), ("own", ""), ("signed", signed)] {
            let line = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={name} \
                 -addext subjectAltName=DNS:secure.test -keyout {name}.key -out {name}.pem {more}"
            );
            let mut openssl = Command::new("openssl");
            output_of(openssl.current_dir(&keys).args(line.split_whitespace())).unwrap();
        }
        let stem = keys.path().join(certificate);
        let (stem, authority) = (stem.display(), keys.path().join("ca.pem"));
        let bed = Testbed::new().unwrap();
        let more = format!(
            "listen 443 ssl; ssl_protocols {protocol}; \
             ssl_certificate {stem}.pem; ssl_certificate_key {stem}.key; \
             listen 445 ssl http2; ssl_client_certificate {}; ssl_verify_client optional; \
             location = /who {{ return 200 \"$ssl_client_verify$ssl_client_s_dn\"; }} \
             location = /reused {{ return 200 \"<$ssl_session_reused>\"; }}",
            authority.display()
        );
        let nginx = Nginx::start_with(&bed, &more);
        Self { bed, nginx, keys }
    }

    /// Runs where the keys are.
    fn command(&self, arguments: &str) -> Command {
        let hosts = format!("{} secure.test other.test\n", self.bed.server.ipv4());
        let duration = if arguments.contains(" -n ") {
            "1m"
        } else {
            "200ms"
        };
        let arguments = format!("https://{arguments} --json -d {duration} --timeout 20s");
        let mut command =
            command_with_hosts(&self.bed, &hosts, &self.nginx.file("hosts"), &arguments);
        command.current_dir(&self.keys).env_remove("SSL_CERT_FILE");
        command
    }

    fn good_report(&self, arguments: &str) -> serde_json::Value {
        let report = report_of(&self.command(arguments).output().unwrap());
        assert_good(&report);
        report
    }

    fn assert_fails(&self, arguments: &str, remedy: &str) {
        assert_fails_with(
            &self
                .command(&format!("{arguments} -c 1 -n 1"))
                .output()
                .unwrap(),
            remedy,
        );
    }
}

#[test]
fn requests_and_handshakes_are_counted_apart() {
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        let site = Site::new(protocol, "signed");
        for mode in ["-c 3 --pipeline 16", "-c 2 --close", "-c 5 --rate 50"] {
            let report = site.good_report(&format!("secure.test/chunked --cacert ca.pem {mode}"));
            let log = site.nginx.take_log(count(&report, "/requests"));
            assert_eq!(log[0], "200 GET /chunked - secure.test");
            assert!(number(&report, "/tls_handshake_microseconds/p50") > 0.0);
            match mode {
                "-c 2 --close" => assert_eq!(report["tls_handshakes"], report["requests"]),
                "-c 5 --rate 50" => assert_eq!(report["tls_handshakes"], 5),
                _ => assert!(count(&report, "/tls_handshakes") < count(&report, "/requests")),
            }
        }
    }
}

#[test]
fn long_bodies_pass_both_ways() {
    let site = Site::new("TLSv1.3", "signed");
    fs::write(site.keys.path().join("body"), noise(5_000_000)).unwrap();
    site.good_report("secure.test/files/stored -k -c 2 -m PUT --body-file body");
    assert!(fs::read(site.nginx.file("stored")).unwrap() == noise(5_000_000));
    site.good_report("secure.test/files/stored -k -c 2 --pipeline 2");
}

#[test]
fn a_certificate_is_checked_unless_that_is_waived() {
    let site = Site::new("TLSv1.3", "signed");
    site.assert_fails("secure.test/plaintext", "--cacert");
    site.assert_fails("secure.test/plaintext --close --cacert own.pem", "--cacert");
    site.assert_fails(
        "other.test/plaintext --cacert ca.pem",
        "a name of the certificate",
    );
    site.assert_fails(
        "secure.test/plaintext --cacert ca.key",
        "holds no certificate",
    );
    site.assert_fails("secure.test:80/plaintext -k", "speaks TLS");
    site.good_report("other.test/plaintext -c 1 -k");

    let mut by_system = site.command("secure.test/plaintext -c 1");
    assert_good(&report_of(
        &by_system.env("SSL_CERT_FILE", "ca.pem").output().unwrap(),
    ));
}

#[test]
fn a_self_signed_certificate_can_be_trusted_for_its_own_name() {
    let site = Site::new("TLSv1.3", "own");
    site.good_report("secure.test/plaintext -c 1 --cacert own.pem");
    site.assert_fails(
        "other.test/plaintext --cacert own.pem",
        "a name of the certificate",
    );
    site.assert_fails("secure.test/plaintext --cacert ca.pem", "--cacert");
}

#[test]
fn http2_is_agreed_by_alpn() {
    let site = Site::new("TLSv1.3", "signed");
    let report = site
        .good_report("secure.test:445/chunked --cacert ca.pem --http2 -c 2 --streams 30 -n 500");
    let log = site.nginx.take_log(count(&report, "/requests"));
    assert_eq!(log[0], "200 GET /chunked - secure.test");
    fs::write(site.keys.path().join("body"), noise(1_000_000)).unwrap();
    site.good_report(
        "secure.test:445/files/stored -k --http2 -c 1 --streams 2 -n 2 -m PUT --body-file body",
    );
    assert!(fs::read(site.nginx.file("stored")).unwrap() == noise(1_000_000));
    site.assert_fails("secure.test/plaintext -k --http2", "leave out --http2");
}

#[test]
fn nginx_sees_the_client_certificate_and_the_resumed_sessions() {
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        let site = Site::new(protocol, "signed");
        let identity = "--cert signed.pem --key signed.key --expect-body SUCCESSCN=signed";
        site.good_report(&format!("secure.test/who -k -c 1 -n 1 {identity}"));
        for (flag, resumed) in [("", 0), (" --tls-resume", 4)] {
            let arguments =
                format!("secure.test/reused -k -c 1 -n 5 --close --expect-body <r>{flag}");
            let report = json(&site.command(&arguments).output().unwrap());
            assert_eq!(
                [&report["requests"], &report["tls_handshakes_resumed"]],
                [resumed; 2]
            );
        }
        site.assert_fails(
            "secure.test/who -k --cert signed.pem",
            "holds no private key",
        );
        site.assert_fails(
            "secure.test/who -k --cert signed.pem --key own.key",
            "cannot be used with",
        );
    }
}

/// Copies TLS 1.2 records until an alert, which it leaves out.
fn copy_until_alert(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    const ALERT: u8 = 21;
    let mut header = [0; 5];
    while from.read_exact(&mut header).is_ok() && header[0] != ALERT {
        to.write_all(&header)?;
        let length = u16::from_be_bytes([header[3], header[4]]);
        io::copy(&mut from.take(length.into()), &mut to)?;
    }
    to.shutdown(Shutdown::Write)
}

#[test]
fn a_body_that_a_close_ends_is_whole_only_with_the_alert() {
    let site = Site::new("TLSv1.2", "signed");
    site.good_report("secure.test/until-close -c 1 -k");

    let (server, address) = (&site.bed.server, site.bed.server.ipv4());
    server.run("ip link set lo up").unwrap();
    let front = server.enter(|| TcpListener::bind((address, 444))).unwrap();
    let back = server.enter(|| TcpStream::connect((address, 443))).unwrap();
    // Later connections stay in the backlog.
    let accepting = front.try_clone().unwrap();
    thread::spawn(move || {
        let client = accepting.accept().unwrap().0;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &client, &mut &back));
            copy_until_alert(&back, &client)
        })
    });
    let mut command = site.command("secure.test:444/until-close -c 1 -k --rate 5");
    let report = report_of(&command.output().unwrap());
    assert_eq!(kinds_of_error(&report), ["length"], "{report}");
}
