//! What the command prints and writes, and how it ends.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::Value;
use shunt_testbed::Testbed;

use crate::harness::*;
use crate::servers::Nginx;

#[test]
fn the_text_and_the_histogram_agree() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start_with(&bed, "listen [::]:80;");
    let (address, hgrm) = (bed.server.ipv6(), nginx.file("latency.hgrm"));
    let flags = format!("-c 2 -d 300ms --timeout 20s --hgrm {}", hgrm.display());
    let output = output(&bed, &format!("http://[{address}]/plaintext {flags}"));
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("p99.9 ") && text.contains("none"), "{text}");
    let histogram = fs::read_to_string(hgrm).unwrap();
    let total = histogram
        .trim_end_matches([']', '\n'])
        .rsplit(' ')
        .next()
        .unwrap();
    assert!(text.contains(&format!("({total} in")), "{text}");
    assert!(text.contains(&format!("200: {total}\n")), "{text}");
    assert!(histogram.contains(" 1.000000000000 "), "{histogram}");
}

/// Every field of `old` is in `new`, with a value of the same kind.
fn assert_keeps(old: &Value, new: &Value, name: &str) {
    use std::mem::discriminant;
    assert_eq!(discriminant(old), discriminant(new), "{name}");
    for (name, value) in old.as_object().into_iter().flatten() {
        assert_keeps(value, new.get(name).expect(name), name);
    }
}

#[test]
fn a_report_has_every_field_of_the_first_release() {
    let bed = Testbed::new().unwrap();
    let _nginx = Nginx::start(&bed);
    let released: Value = serde_json::from_str(include_str!("released.json")).unwrap();
    let report = good_report(&bed, "/plaintext", "-c 2 -d 100ms --rate 100");
    assert_keeps(&released, &report, "the report");
    assert_eq!(report["format_version"], released["format_version"]);
}

#[test]
fn a_signal_ends_the_run_with_a_report() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    for (number, flags) in [
        (libc::SIGINT, "--rate 200"),
        (libc::SIGTERM, "--rate 200 --warmup 1m"),
        (libc::SIGINT, "--rate 200..400"),
    ] {
        let url = url(&bed, "/plaintext");
        let mut command = command(
            &bed,
            &format!("{url} --json -c 2 -d 1m --timeout 20s {flags}"),
        );
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut progress = BufReader::new(child.stderr.take().unwrap()).lines();
        assert!(progress.next().unwrap().unwrap().contains("requests/s"));
        signal(&child, number);
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success());
        let whole = json(&output);
        assert!(whole["steps"][1].is_null());
        let report = whole.pointer("/steps/0").unwrap_or(&whole);
        assert_adds_up(report);
        assert_eq!(report["interrupted"], true);
        assert_eq!(report["warmup_only"], flags.contains("--warmup"));
        assert!(report["series"][1].is_object());
        nginx.take_log(count(report, "/requests") + count(report, "/requests_failed"));
    }
}

#[test]
fn a_sweep_finds_what_the_server_can_take_and_draws_it() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let page = nginx.file("page.html");
    // nginx lets 50 requests a second through, and keeps the others waiting.
    let flags = "-c 10 -d 500ms --timeout 20s --rate 10..410 --steps 3 --max-p99 5s --json";
    let url = url(&bed, "/queued?<b>");
    let output = output(&bed, &format!("{url} {flags} --html {}", page.display()));
    assert!(output.status.success());
    let sweep = json(&output);
    let steps = sweep["steps"].as_array().unwrap();
    steps.iter().for_each(assert_adds_up);
    let of_each = |pointer| steps.iter().map(move |step| count(step, pointer));
    assert!(of_each("/requests_scheduled").eq([5, 105, 205]));
    nginx.take_log(of_each("/requests").sum());
    assert_eq!(sweep["highest_rate_within_max_p99"], 10.0);

    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("is 10 requests/s") && page.contains("/queued?&lt;b&gt;"));
    assert_eq!(page.matches("<svg").count(), 5);
}

#[test]
fn with_one_rate_the_limit_on_p99_sets_the_exit_status() {
    let bed = Testbed::new().unwrap();
    let _nginx = Nginx::start(&bed);
    for (path, limit, status) in [
        ("/plaintext", "20s", 0),
        ("/plaintext", "1ns", 3),
        ("/limited", "20s", 3),
        ("/gone", "20s", 1),
    ] {
        let flags = format!("-c 50 -d 100ms --timeout 20s --rate 500 --max-p99 {limit}");
        let output = output(&bed, &format!("{} {flags}", url(&bed, path)));
        let text = String::from_utf8_lossy(&output.stdout);
        assert_eq!(output.status.code(), Some(status), "{text}");
        assert_eq!(text.contains("is within"), status == 0, "{text}");
    }
}

#[test]
fn bad_input_gets_a_reason() {
    let bed = Testbed::new().unwrap();
    let url = format!("http://{}/", bed.server.ipv4());
    for (arguments, reason) in [
        (format!("ftp://{}/", bed.server.ipv4()), "use http://"),
        ("http://198.19.0.1/".to_owned(), "no route"),
        (
            "http://198.18.0.77/ -d 100ms --timeout 1m".to_owned(),
            "no connection was made",
        ),
        ("http://198.19.0.1/ --close".to_owned(), "no route"),
        (format!("{url} -H A:b\nC:d"), "line break"),
        (format!("{url} -m G/T"), "expected a method"),
        (
            format!("{url} --body a --body-file b"),
            "cannot be used with",
        ),
        (format!("{url} --body-file /dev/null/x"), "cannot read"),
        (format!("{url} --requests /dev/null"), "holds no request"),
        (format!("{url} --rate 9..3"), "lower rate first"),
        (format!("{url} --rate 9 --steps 3"), "needs a range"),
        (
            format!("{url} --rate 1..2 --hgrm /dev/null"),
            "one distribution",
        ),
        (format!("{url} --max-p99 50"), "with its unit"),
        (format!("{url} --html /dev/null/x"), "cannot write"),
        (format!("{url} -c 0"), "above zero"),
        (format!("{url} -R 1000000000000"), "limit is 1000000000"),
        (format!("{url} --max-errors 0.5"), "as in 0.5%"),
        (format!("{url} --start-at 2001-01-01T00:00:00Z"), "s ago"),
        (format!("{url} --streams 2"), "--http2"),
        (format!("{url} --send a"), "for a tcp:// URL"),
        (format!("{url} --tls-resume"), "https://"),
        (
            format!("tcp://{}:7 --send a", bed.server.ipv4()),
            "where a reply ends",
        ),
        (format!("{url} -d soon"), "expected a time"),
        (format!("{url} --rate nan"), "above zero"),
        (format!("{url} -H colonless"), "expected one header"),
        (format!("{url} --close --pipeline 2"), "cannot be used with"),
        (format!("{url} --hgrm /dev/null/x"), "cannot write"),
    ] {
        assert_fails_with(&output(&bed, &arguments), reason);
    }
}

#[test]
fn a_file_is_replaced_only_by_a_whole_new_one() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let [page, link, hgrm] = ["page", "link", "hgrm"].map(|name| nginx.file(name));
    std::os::unix::fs::symlink(&page, &link).unwrap();
    [&page, &hgrm]
        .iter()
        .for_each(|it| fs::write(it, "the last run").unwrap());
    let (url, mut reader) = (url(&bed, "/plaintext"), fs::File::open(&page).unwrap());
    let flags = format!(
        "-n 1 -c 1 --timeout 1m --html {} --hgrm {}",
        link.display(),
        hgrm.display()
    );

    let mut mistyped = bed.client.command(BENCH);
    mistyped
        .args(["load", &url, "--iface", "absent0"])
        .args(flags.split(' '));
    assert_fails_with(&mistyped.output().unwrap(), "absent0");
    for file in [&page, &hgrm] {
        assert_eq!(fs::read_to_string(file).unwrap(), "the last run");
    }

    assert!(output(&bed, &format!("{url} {flags}")).status.success());
    assert!(link.is_symlink() && fs::read_to_string(&page).unwrap().ends_with("</html>\n"));
    assert_eq!(
        std::io::read_to_string(&mut reader).unwrap(),
        "the last run"
    );
}

#[test]
fn what_does_not_fit_in_memory_is_refused_with_the_limit() {
    let bed = Testbed::new().unwrap();
    let mix = tempfile::NamedTempFile::new().unwrap();
    let (url, requests) = (
        url(&bed, "/"),
        format!("--requests {}", mix.path().display()),
    );
    let long_header = format!("{requests} -H A:{}", "b".repeat(100_000));
    for (lines, flags, reason) in [
        (10_000_000, &*requests, "enough for at most"),
        (10_000, &long_header, "half of the available memory"),
        (
            0,
            "--body-file /dev/zero",
            "a quarter of the available memory",
        ),
        (0, "-c 10000000", "limit for -c is 65535"),
        (
            0,
            "-c 60000 --http2 --streams 60000",
            "lower -c or --streams",
        ),
    ] {
        fs::write(&mix, "/a\n".repeat(lines)).unwrap();
        let line = format!("prlimit --as=400000000 {BENCH} load --iface client0 {url} {flags}");
        assert_fails_with(&bed.client.command_line(&line).output().unwrap(), reason);
    }
}
