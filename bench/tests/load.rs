//! `shunt-bench load` against nginx, against Shunt, and against servers that misbehave.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Output;
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;
use shunt_testbed::{Process, Testbed, wait_until};
use tempfile::TempDir;

const BENCH: &str = env!("CARGO_BIN_EXE_shunt-bench");
const PATIENCE: Duration = Duration::from_secs(30);

const NGINX_CONF: &str = r#"
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    client_body_temp_path .; fastcgi_temp_path .; proxy_temp_path .;
    scgi_temp_path .; uwsgi_temp_path .;
    log_format short "$connection_requests $http_x_test";
    access_log access.log short;
    keepalive_requests 10;
    server {
        listen 80;
        location = /plaintext { return 200 "Hello, World!"; }
        location = /chunked { ssi on; default_type text/html; return 200 "in chunks"; }
        location / { return 404; }
    }
}"#;

fn output(bed: &Testbed, arguments: &str) -> Output {
    let mut command = bed.client.command(BENCH);
    command.args(["load", "--iface", bed.client.interface()]);
    command.args(arguments.split(' ')).output().unwrap()
}

fn report(bed: &Testbed, path: &str, flags: &str) -> Value {
    let output = output(
        bed,
        &format!("http://{}{path} --json {flags}", bed.server.ipv4()),
    );
    let report: Value = serde_json::from_slice(&output.stdout).expect("JSON");
    assert_eq!(output.status.success(), report["requests"] != 0);
    report
}

fn number(report: &Value, pointer: &str) -> f64 {
    report.pointer(pointer).and_then(Value::as_f64).unwrap()
}

fn kinds_of_error(report: &Value) -> Vec<&str> {
    let errors = report["errors"].as_object().unwrap().iter();
    let counted = errors.filter(|(_, count)| **count != 0);
    counted.map(|(kind, _)| kind.as_str()).collect()
}

fn good_report(bed: &Testbed, path: &str, flags: &str) -> Value {
    let report = report(bed, path, &format!("-d 1 --timeout 10s {flags}"));
    assert!(kinds_of_error(&report).is_empty(), "{report:#}");
    assert!(number(&report, "/requests") > 0.0, "{report:#}");
    report
}

fn nginx(bed: &Testbed) -> (Process, TempDir) {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("nginx.conf"), NGINX_CONF).unwrap();
    let mut command = bed.server.command_line("nginx -c nginx.conf -p");
    command.arg(directory.path());
    let process = Process::spawn(command).unwrap();
    let connect = || TcpStream::connect((bed.server.ipv4(), 80)).ok();
    let ready = bed.client.enter(|| wait_until(PATIENCE, connect));
    assert!(ready.is_some(), "{}", process.output());
    (process, directory)
}

fn shunt(bed: &Testbed) -> Process {
    let program = Path::new(BENCH).with_file_name("shunt");
    assert!(program.exists(), "first run `cargo build -p shunt-cli`");
    let mut command = bed.server.command(program);
    command.args(["serve", "--listen", "80", "--iface", bed.server.interface()]);
    let process = Process::spawn(command).unwrap();
    process.wait_for_line("ready: ", PATIENCE).unwrap();
    process
}

/// A kernel server that reads one request from each connection in turn, and then calls `answer`.
fn scripted(bed: &Testbed, port: u16, mut answer: impl FnMut(TcpStream) + Send + 'static) {
    let bind = || TcpListener::bind((bed.server.ipv4(), port));
    let listener = bed.server.enter(bind).unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            if stream.read(&mut [0; 1024]).is_ok() {
                answer(stream);
            }
        }
    });
}

#[test]
fn its_count_agrees_with_the_log_of_nginx() {
    let bed = Testbed::new().unwrap();
    let (_nginx, directory) = nginx(&bed);
    let report = good_report(&bed, "/plaintext", "-c 4 --rate 200 -H X-Test:sent");
    assert_eq!(report["format_version"], 1);
    assert_eq!(report["received"]["share_of_line_rate"], Value::Null);
    let requests = number(&report, "/requests");
    assert!(requests <= 200.0 * number(&report, "/seconds") + 1.0);

    let logged = wait_until(PATIENCE, || {
        let log = fs::read_to_string(directory.path().join("access.log")).unwrap();
        let logged = log.lines().filter(|line| line.ends_with(" sent")).count() as f64;
        (logged >= requests).then_some(logged)
    });
    // Some requests are under way when the count is taken, and a few follow it.
    assert!(logged.unwrap() < requests + 150.0);
}

#[test]
fn it_follows_nginx_through_pipelines_chunks_closes_and_errors() {
    let bed = Testbed::new().unwrap();
    let _nginx = nginx(&bed);
    let pipelined = good_report(&bed, "/chunked", "-c 2 --pipeline 5");
    let connections = number(&pipelined, "/connections");
    assert!(number(&pipelined, "/requests") >= (connections - 2.0) * 10.0);

    let closing = good_report(&bed, "/plaintext", "-c 3 --close");
    let unanswered = number(&closing, "/connections") - number(&closing, "/requests");
    assert!((0.0..=3.0).contains(&unanswered), "{closing:#}");

    assert_eq!(kinds_of_error(&report(&bed, "/gone", "-d 1")), ["status"]);
}

#[test]
fn it_loads_shunt_over_two_queues_and_both_families() {
    let bed = Testbed::builder().queues(2).build().unwrap();
    let _shunt = shunt(&bed);
    let kept = good_report(&bed, "/plaintext", "-c 7 --pipeline 16");
    assert_eq!(kept["connections"], 7);
    good_report(&bed, "/plaintext", "-c 1 --close --rate 100");

    let large = good_report(&bed, "/bytes/100000", "-c 2");
    let bits = number(&large, "/received/bits_per_second");
    assert!(bits > number(&large, "/requests_per_second") * 8.0 * 100_000.0);

    let directory = TempDir::new().unwrap();
    let hgrm = directory.path().join("latency.hgrm");
    let (address, file) = (bed.server.ipv6(), hgrm.display());
    let output = output(
        &bed,
        &format!("http://[{address}]/json -d 1.5 --hgrm {file}"),
    );
    let [text, progress] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(progress.contains("requests/s"), "{progress}");
    assert!(text.contains("p99.9 ") && text.contains("none"), "{text}");
    let histogram = fs::read_to_string(hgrm).unwrap();
    let total = histogram.trim_end_matches([']', '\n']).rsplit(' ').next();
    assert!(text.contains(&format!("({} in", total.unwrap())), "{text}");
    assert!(histogram.contains(" 1.000000000000 "), "{histogram}");
}

#[test]
fn each_failure_is_counted_under_its_kind() {
    const HEAD: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n";
    let bed = Testbed::new().unwrap();
    let reply = |text: String| move |mut stream: TcpStream| drop(stream.write(text.as_bytes()));
    scripted(&bed, 81, reply(format!("{HEAD}a")));
    scripted(&bed, 82, reply(format!("{HEAD}abc")));
    scripted(&bed, 83, reply("SSH-2.0\r\n".into()));
    scripted(&bed, 84, drop);
    scripted(&bed, 85, |stream| {
        let socket = socket2::SockRef::from(&stream);
        socket.set_linger(Some(Duration::ZERO)).unwrap();
    });
    let kinds = [
        "refused",
        "length",
        "length",
        "malformed",
        "closed",
        "reset",
    ];
    for (port, kind) in (80..).zip(kinds) {
        let report = report(&bed, &format!(":{port}/"), "-c 1 -d 700ms --rate 50");
        assert_eq!(kinds_of_error(&report), [kind], "port {port}");
    }
    let mut kept = Vec::new();
    scripted(&bed, 86, move |stream| kept.push(stream));
    let silent = report(&bed, ":86/", "-c 1 -d 1 --timeout 300ms");
    assert!(kinds_of_error(&silent).contains(&"timeout"), "{silent:#}");
}

#[test]
fn at_a_fixed_rate_latency_counts_from_the_schedule() {
    let bed = Testbed::new().unwrap();
    scripted(&bed, 80, |mut stream| {
        thread::sleep(Duration::from_millis(50));
        let _ = stream.write(b"HTTP/1.0 200 OK\r\n\r\n");
    });
    // The server manages a tenth of the rate, so requests start later and later.
    let report = good_report(&bed, "/", "-c 1 --close --rate 200");
    assert!(number(&report, "/latency_microseconds/max") > 400_000.0);
    assert!(number(&report, "/requests_unsent") > 100.0);
}

#[test]
fn bad_input_gets_a_reason() {
    let bed = Testbed::new().unwrap();
    let url = format!("http://{}/", bed.server.ipv4());
    for (arguments, reason) in [
        ("https://198.18.0.1/".to_owned(), "use http://"),
        ("http://198.19.0.1/".to_owned(), "no route"),
        (format!("{url} -c 0"), "above zero"),
        (format!("{url} -d soon"), "expected a time"),
        (format!("{url} --rate nan"), "above zero"),
        (format!("{url} -H colonless"), "expected one header"),
        (format!("{url} --close --pipeline 2"), "cannot be used with"),
        (format!("{url} --hgrm /dev/null/x"), "cannot write"),
    ] {
        let output = output(&bed, &arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(reason),
            "{message}"
        );
    }
}
