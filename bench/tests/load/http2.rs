//! HTTP/2 against nginx, against nghttpd, which uses more of the protocol, and against refusals.

use std::fs;
use std::io::{Read, Write};

use serde_json::json;
use shunt_load::http2::frame::{self, Frame};
use shunt_testbed::Testbed;

use crate::harness::*;
use crate::requests::noise;
use crate::servers::{Nginx, accept_each, start_server};

const LISTEN: &str = "listen 81 http2; http2_max_concurrent_streams 40;";

#[test]
fn its_count_is_that_of_nginx_although_nginx_keeps_closing_connections() {
    let bed = Testbed::builder().queues(2).build().unwrap();
    let nginx = Nginx::start_with(&bed, LISTEN);
    // nginx takes 100 requests on a connection, and ignores the streams that follow them.
    for mode in [
        "-c 3 -n 2000 --streams 64",
        "-c 2 -n 500 --streams 7 -R 20k",
        "-c 3 -d 500ms --streams 30",
    ] {
        let report = good_report(
            &bed,
            ":81/chunked",
            &format!("--http2 -H X-Test:sent {mode}"),
        );
        let log = nginx.take_log(count(&report, "/requests"));
        assert!(log.iter().all(|line| line == "200 GET /chunked sent -"));
        assert_eq!(report["requests"], report["requests_scheduled"]);
        if mode.ends_with("64") {
            assert_eq!(
                (log.len(), count(&report, "/server_max_streams")),
                (2000, 40)
            );
            assert!(count(&report, "/requests_resent") > 0, "{report:#}");
        }
    }
}

#[test]
fn bodies_pass_both_ways_under_flow_control_and_failures_stay_in_their_streams() {
    const MIX: &str = "PUT /files/stored\n@ source\n/files/source\n< body the end\nHEAD /files/source\n\
                       PUT /small\n@ source\n/dropped\n";
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start_with(
        &bed,
        &format!("{LISTEN} location = /small {{ client_max_body_size 1k; }}"),
    );
    let source = [noise(2_500_000), b"the end".into()].concat();
    fs::write(nginx.file("source"), &source).unwrap();
    fs::write(nginx.file("mix"), MIX).unwrap();
    let flags = format!(
        "--http2 -c 1 --streams 5 -n 10 --requests {}",
        nginx.file("mix").display()
    );
    let report = report_with_long_timeout(&bed, ":81", &flags);
    let errors = report["mix"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["errors"].clone());
    let expected = json!([{}, {}, {}, {"status": 2}, {"stream_reset": 2}]);
    assert_eq!(serde_json::Value::from_iter(errors), expected);
    assert_eq!(report["connections"], 1);
    nginx.take_log(10);
    assert!(fs::read(nginx.file("stored")).unwrap() == source);
}

#[test]
fn nghttpds_dynamic_table_padding_trailers_and_small_windows_are_followed() {
    let (bed, root) = (Testbed::new().unwrap(), tempfile::TempDir::new().unwrap());
    // So many lengths push each other out of the table.
    let mut mix = format!(
        "POST /echo\nX-Long: {}\n> {}!\n< body a!\n",
        "b".repeat(20_000),
        "a".repeat(5000)
    );
    for len in 0..150 {
        fs::write(root.path().join(len.to_string()), noise(len)).unwrap();
        mix += &format!("/{len}\n");
    }
    fs::write(root.path().join("mix"), mix + "/gone\n< status 404").unwrap();
    let root = root.path().display();
    let _server = start_server(
        &bed,
        &format!(
            "nghttpd --no-tls -d {root} --echo-upload -b 9 -w 8 -c 0 --trailer x-sum:{{~}} 80"
        ),
        80,
    );
    let report = report_with_long_timeout(
        &bed,
        "",
        &format!("--http2 -c 1 --streams 9 -n 456 --requests {root}/mix"),
    );
    assert_good(&report);
    assert_eq!(report["statuses"], json!({"200": 453, "404": 3}));
}

#[test]
fn a_refused_stream_is_sent_again_but_not_for_ever_and_a_silent_one_times_out() {
    let bed = Testbed::new().unwrap();
    // It answers the stream with id 5, ignores that with id 13, and refuses the others.
    accept_each(&bed, 80, |mut stream| {
        let (mut received, mut output, mut piece) = (Vec::new(), Vec::new(), [0; 1024]);
        let _ = stream.read_exact(&mut piece[..frame::PREFACE.len()]);
        frame::put(&mut output, frame::SETTINGS, 0, 0, &[]);
        while stream.write_all(&std::mem::take(&mut output)).is_ok()
            && let Ok(len @ 1..) = stream.read(&mut piece)
        {
            received.extend_from_slice(&piece[..len]);
            let mut input = &received[..];
            while let Some(Frame {
                kind, stream: id, ..
            }) = Frame::take(&mut input).unwrap()
            {
                match (kind, id) {
                    (frame::HEADERS, 5) => frame::put(&mut output, kind, 5, id, &[0x88]),
                    (frame::HEADERS, ..13) => {
                        frame::put(&mut output, frame::RST_STREAM, 0, id, &[0, 0, 0, 7])
                    }
                    _ => {}
                }
            }
            received = input.to_vec();
        }
    });
    let report = report(&bed, "/", "--http2 -c 1 -n 3 --timeout 6s");
    let figures = [
        "/requests",
        "/requests_resent",
        "/errors/stream_reset",
        "/errors/timeout",
    ];
    assert_eq!(
        figures.map(|it| count(&report, it)),
        [1, 4, 1, 1],
        "{report:#}"
    );
}

#[test]
fn a_server_without_http2_is_named_as_such() {
    let bed = Testbed::new().unwrap();
    let _nginx = Nginx::start(&bed);
    let output = output(
        &bed,
        &format!("{} --http2 -c 1 --timeout 1m", url(&bed, "/")),
    );
    assert_fails_with(&output, "leave out --http2");
}
