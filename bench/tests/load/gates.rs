//! A number of requests, expectations, gates and the start time.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::json;
use shunt_testbed::Testbed;

use crate::harness::*;
use crate::servers::Nginx;

#[test]
fn exactly_the_given_number_of_requests_is_sent() {
    let bed = Testbed::builder().queues(2).build().unwrap();
    let nginx = Nginx::start(&bed);
    for (number, mode) in [
        (1001, "-c 7 --pipeline 16"),
        (1, "-c 9"),
        (33, "-c 3 --close"),
        (101, "-c 1 -R 1M"),
    ] {
        let report = good_report(&bed, "/plaintext", &format!("-n {number} {mode}"));
        assert_eq!(
            [&report["requests"], &report["requests_scheduled"]],
            [number; 2],
            "{mode}"
        );
        assert_eq!(report["requests_late"], 0);
        nginx.take_log(number);
    }
    let warm = good_report(&bed, "/plaintext", "-n 5 -c 20 --warmup 50ms");
    assert_eq!(warm["requests_scheduled"], 5);
    let cut_short = good_report(&bed, "/plaintext", "-n 1000 -R 100 -d 100ms");
    assert_eq!(cut_short["requests_scheduled"], 10);
}

#[test]
fn a_rare_request_that_always_fails_is_named_everywhere() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start_with(&bed, "location = /broken { return 500; }");
    let (mix, page) = (nginx.file("mix"), nginx.file("page.html"));
    fs::write(&mix, "991 /plaintext\n9 /broken").unwrap();
    let run = |more: &str| {
        let flags = format!(
            "-c 4 -n 1000 --timeout 1m --max-p99 1m --requests {}",
            mix.display()
        );
        output(&bed, &format!("{} {flags} {more}", url(&bed, "")))
    };
    let passed = run("--max-errors 0.9% --min-rate 0.001 --json");
    let report = report_of(&passed);
    assert_eq!(report["mix"][0]["requests"], 991);
    assert_eq!(report["mix"][1]["name"], "GET /broken");
    assert_eq!(report["mix"][1]["statuses"], json!({"500": 9}));

    let missed = run(&format!("--max-errors 0.5% --html {}", page.display()));
    assert_eq!(missed.status.code(), Some(3));
    let page = fs::read(page).unwrap();
    for (text, times) in [(missed.stdout, 2), (missed.stderr, 1), (page, 2)] {
        let text = String::from_utf8(text).unwrap();
        assert!(
            text.contains("because of GET /broken [9 status 500]"),
            "{text}"
        );
        assert_eq!(text.matches("GET /broken").count(), times, "{text}");
    }
    assert_eq!(run("--min-rate 1000M").status.code(), Some(3));
}

#[test]
fn a_reply_is_good_only_if_it_is_the_expected_one() {
    const MIX: &str = "/plaintext\n/chunked\n/gone\n< status 404\n/plaintext?2\n< status 201,3xx\n\
                       HEAD /plaintext\n/chunked?2\n< body n chunk";
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    fs::write(nginx.file("mix"), MIX).unwrap();
    let flags = format!(
        "-c 1 -n 12 --expect-body World --requests {}",
        nginx.file("mix").display()
    );
    let report = report_with_long_timeout(&bed, "", &flags);
    let errors = report["mix"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["errors"].clone());
    let expected = json!([{}, {"body": 2}, {}, {"status": 2}, {}, {}]);
    assert_eq!(serde_json::Value::from_iter(errors), expected);
    assert_eq!(report["unexpected_statuses"], json!({"200": 2}));
}

#[test]
fn nothing_is_sent_before_the_start_time() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start_with(&bed, "access_log access.log time;");
    let start = SystemTime::now() + Duration::from_secs(5);
    let start = start.duration_since(UNIX_EPOCH).unwrap().as_millis() as f64 / 1e3;
    let report =
        report_with_long_timeout(&bed, "/plaintext", &format!("-c 1 -n 1 --start-at {start}"));
    assert_good(&report);
    assert!(nginx.take_log(1)[0].parse::<f64>().unwrap() >= start);
}
