//! Every request is accounted for, whatever the server does.

use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use shunt_testbed::{Testbed, wait_until};

use crate::harness::*;
use crate::servers::{Nginx, scripted, shunt};

#[test]
fn its_count_is_that_of_nginx_in_every_mode() {
    let bed = Testbed::builder().queues(2).build().unwrap();
    let nginx = Nginx::start(&bed);
    for (pace, scheduled) in [("", None), (" --rate 8k", Some(2400))] {
        for mode in ["-c 7", "-c 3 --pipeline 16", "-c 3 --close"] {
            let flags = format!("-d 300ms -H X-Test:sent {mode}{pace}");
            let report = good_report(&bed, "/chunked", &flags);
            let log = nginx.take_log(count(&report, "/requests"));
            assert!(log.iter().all(|line| line == "200 GET /chunked sent -"));
            let actual = count(&report, "/requests_scheduled");
            assert_eq!(actual, scheduled.unwrap_or(actual), "{flags}");
            assert_eq!(report["seconds"], 0.3);
            if mode.ends_with("close") {
                assert_eq!(report["connections"], report["requests"]);
            }
        }
    }
}

#[test]
fn what_was_pipelined_behind_an_announced_close_is_sent_again() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    // nginx answers 100 requests on a connection.
    let report = good_report(&bed, "/plaintext", "-c 1 -d 500ms --rate 2k --pipeline 112");
    assert_eq!(report["requests_scheduled"], 1000);
    assert!(count(&report, "/requests_resent") >= 12, "{report:#}");
    nginx.take_log(count(&report, "/requests"));
}

#[test]
fn refusals_and_drops_are_counted_as_nginx_logs_them() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    for pace in ["", " --rate 1k"] {
        let flags = format!("-c 2 -d 300ms --timeout 20s --pipeline 4{pace}");
        let limited = report(&bed, "/limited", &flags);
        assert_eq!(kinds_of_error(&limited), ["status"]);
        let log =
            nginx.take_log(count(&limited, "/requests") + count(&limited, "/requests_failed"));
        let refusals = log.iter().filter(|line| line.starts_with("429 ")).count();
        assert_eq!(limited["statuses"]["429"], refusals);

        // It closes at the first request of each burst, and the whole burst is lost.
        let dropped = report(&bed, "/dropped", &flags);
        assert_eq!(dropped["requests"], 0);
        assert!(count(&dropped, "/requests_failed") > 0);
        nginx.take_log(count(&dropped, "/requests_failed") / 4);
    }
}

#[test]
fn a_server_that_stalls_fails_what_was_sent_and_leaves_the_rest_unsent() {
    let bed = Testbed::new().unwrap();
    let mut nginx = Nginx::start(&bed);
    nginx.process.signal(libc::SIGSTOP).unwrap();
    for (pace, unsent) in [("", 0), (" --rate 1k", 288)] {
        let flags = format!("-c 3 --pipeline 4 -d 300ms --timeout 1s{pace}");
        let report = report(&bed, "/plaintext", &flags);
        assert_eq!(report["requests_failed"], 12, "{report:#}");
        assert_eq!(report["requests_unsent"], unsent);
        assert!(!has_limit(&report, "connections"));
    }
}

#[test]
fn a_server_that_is_down_leaves_every_request_failed_or_unsent() {
    let bed = Testbed::new().unwrap();
    for mode in ["-c 2", "-c 2 --close"] {
        let report = report(&bed, "/", &format!("-d 300ms --rate 100 {mode}"));
        assert_eq!(report["requests_scheduled"], 30);
        assert_eq!(kinds_of_error(&report), ["refused"]);
    }
}

#[test]
fn a_reply_that_never_ends_does_not_keep_the_run_from_ending() {
    let bed = Testbed::new().unwrap();
    scripted(&bed, 80, |mut stream| {
        while stream.write(b"HTTP/1.1 200 OK\r\n\r\n").is_ok() {
            thread::sleep(Duration::from_millis(20));
        }
    });
    let report = report(&bed, "/", "-c 1 -d 100ms --timeout 1500ms");
    assert_eq!(report["errors"]["unfinished"], 1, "{report:#}");
}

#[test]
fn a_warm_up_is_left_out_but_for_the_requests_in_flight() {
    let bed = Testbed::new().unwrap();
    let _nginx = Nginx::start(&bed);
    let report = good_report(&bed, "/plaintext", "-c 2 --warmup 300ms -d 200ms --rate 1k");
    assert!((200..=202).contains(&count(&report, "/requests_scheduled")));
}

#[test]
fn a_generator_that_is_held_up_says_so() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let arguments = format!(
        "{} --json -c 50 -d 1m --rate 50 --timeout 20s",
        url(&bed, "/plaintext")
    );
    let child = command(&bed, &arguments)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let logged = || nginx.file("access.log").metadata().unwrap().len();
    let wait_for_more_than = |len| wait_until(TIMEOUT, || (logged() > len).then_some(())).unwrap();
    wait_for_more_than(0);
    signal(&child, libc::SIGSTOP);
    thread::sleep(Duration::from_secs(1));
    let before = logged();
    signal(&child, libc::SIGCONT);
    wait_for_more_than(before);
    signal(&child, libc::SIGINT);
    let report = report_of(&child.wait_with_output().unwrap());
    assert!(has_limit(&report, "delays"), "{report:#}");
}

#[test]
fn the_address_that_answers_is_the_one_that_is_loaded() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start_with(&bed, "listen [::]:81;");
    let [ipv4, ipv6] = bed.server.addresses();
    let hosts = format!("{ipv6} both.test\n{ipv4} both.test\n");
    for (port, expected) in [(80, format!("{ipv4}:80")), (81, format!("[{ipv6}]:81"))] {
        let arguments =
            format!("http://both.test:{port}/plaintext --json -c 1 -d 100ms --timeout 20s");
        let mut command = command_with_hosts(&bed, &hosts, &nginx.file("hosts"), &arguments);
        let report = report_of(&command.output().unwrap());
        assert_good(&report);
        assert_eq!(report["settings"]["server"], expected);
    }
}

#[test]
fn it_loads_shunt_over_two_queues_and_both_families() {
    let bed = Testbed::builder().queues(2).build().unwrap();
    let _shunt = shunt(&bed);
    let kept = good_report(&bed, "/plaintext", "-d 300ms -c 7 --pipeline 16");
    assert_eq!(kept["connections"], 7);
    good_report(&bed, "/plaintext", "-d 300ms -c 1 --close --rate 100");

    let large = good_report(&bed, "/bytes/100000", "-d 300ms -c 2");
    let bits = number(&large, "/received/bits_per_second");
    assert!(bits > number(&large, "/requests_per_second") * 8.0 * 100_000.0);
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
        let report = report(
            &bed,
            &format!(":{port}/"),
            "-c 1 -d 300ms --rate 50 --timeout 20s",
        );
        assert_eq!(kinds_of_error(&report), [kind], "port {port}");
    }
    let mut kept = Vec::new();
    scripted(&bed, 86, move |stream| kept.push(stream));
    let silent = report(&bed, ":86/", "-c 1 -d 500ms --timeout 300ms");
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
    let report = good_report(&bed, "/", "-d 1 -c 1 --close --rate 200");
    assert!(number(&report, "/latency_microseconds/max") > 400_000.0);
    assert!(number(&report, "/requests_unsent") > 100.0);
}

#[test]
fn a_run_is_not_held_up_by_the_time_wait_of_earlier_ones() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    // With few ports, each run soon uses those that nginx still remembers.
    (bed.client)
        .set_sysctl("ipv4/ip_local_port_range", "40000 40255")
        .unwrap();
    for _ in 0..6 {
        let report = good_report(&bed, "/plaintext", "--close -c 100 -d 100ms --rate 1k");
        assert_eq!(report["requests"], 100, "{report:#}");
        nginx.take_log(100);
    }
    // Older kernels count these under the second name.
    let rejected = |name| bed.server.kernel_counter(name).ok();
    let old_timestamps = rejected("TcpExtPAWSTimewait").or(rejected("TcpExtPAWSEstab"));
    assert_eq!(old_timestamps, Some(0));
}
