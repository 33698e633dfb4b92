//! `merge` and `diff`, on fresh reports and on those of the released versions.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};
use shunt_testbed::Testbed;
use tempfile::TempDir;

use crate::harness::*;
use crate::servers::Nginx;

const FIRST_RELEASE: &str = include_str!("released.json");
const SECOND_RELEASE: &str = include_str!("../../../userspace/cli/tests/released/load.json");

fn bench(directory: &Path, line: &str) -> Output {
    let mut command = Command::new(BENCH);
    command
        .current_dir(directory)
        .args(line.split(' '))
        .output()
        .unwrap()
}

fn text(output: &Output) -> String {
    String::from_utf8([&output.stdout[..], &output.stderr].concat()).unwrap()
}

#[test]
fn two_runs_merge_into_an_ordinary_report() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let directory = nginx.file("");
    fs::write(nginx.file("mix"), "9 /plaintext\n/gone").unwrap();
    for (name, flags) in [
        ("a", "-n 100"),
        ("b", "-n 300"),
        ("sweep", "-n 10 -R 1k..2k --steps 2"),
    ] {
        let flags = format!(
            "--json -c 2 --timeout 1m {flags} --requests {}",
            nginx.file("mix").display()
        );
        let json = output(&bed, &format!("{} {flags}", url(&bed, ""))).stdout;
        // As in a container's log.
        fs::write(
            nginx.file(name),
            [b"measuring 1/2 s\n", &json[..], b"missed: a\n"].concat(),
        )
        .unwrap();
    }
    let merged = bench(&directory, "merge a b --json --html page");
    let report = report_of(&merged);
    assert_eq!(report["statuses"], json!({"200": 360, "404": 40}));
    assert_eq!(report["mix"][1]["requests_failed"], 40);
    assert!(
        fs::read_to_string(nginx.file("page"))
            .unwrap()
            .contains("on 2 machines")
    );

    fs::write(nginx.file("both"), merged.stdout).unwrap();
    let gated = bench(&directory, "merge both a --max-errors 49");
    assert_eq!(gated.status.code(), Some(3));
    assert!(
        text(&gated).contains("because of GET /gone [50 status 404]"),
        "{}",
        text(&gated)
    );

    let sweeps = crate::harness::json(&bench(
        &directory,
        "merge sweep sweep --json --max-errors 10%",
    ));
    assert_eq!(sweeps["highest_rate_within_gates"], 4000.0);
    assert_fails_with(&bench(&directory, "merge a sweep"), "the same steps");
    assert!(text(&bench(&directory, "diff sweep sweep")).contains("at 2.00k/s: GET /gone errors"));
    assert_fails_with(&bench(&directory, "diff a sweep"), "no rate in common");
}

#[test]
fn released_reports_are_read_whole_and_what_they_lack_is_named() {
    let directory = TempDir::new().unwrap();
    let run = |line| bench(directory.path(), line);
    let [first, second] =
        [("first", FIRST_RELEASE), ("second", SECOND_RELEASE)].map(|(name, stored)| {
            fs::write(directory.path().join(name), stored).unwrap();
            serde_json::from_str::<Value>(stored).unwrap()
        });
    for (line, stored) in [
        ("merge first --json", &first),
        ("merge second --json", &second),
    ] {
        assert_same_figures(stored, &crate::harness::json(&run(line)), line);
    }
    let merged = crate::harness::json(&run("merge first second --json --html page"));
    assert_eq!(
        merged["requests"],
        count(&first, "/requests") + count(&second, "/requests")
    );
    assert!(merged["latency_microseconds"]["p99"].is_null());
    assert!(
        !fs::read_to_string(directory.path().join("page"))
            .unwrap()
            .contains("NaN")
    );
    for line in ["merge first second", "diff first second"] {
        let (output, lacks) = (run(line), ["histograms", "the time series"]);
        assert!(
            output.status.success() && lacks.iter().all(|it| text(&output).contains(it)),
            "{line}"
        );
    }
    let mut step = second;
    step["max_p99"] = json!({"microseconds": 50_000.0, "met": true});
    let sweep = json!({"format_version": 1, "steps": [step]}).to_string();
    fs::write(directory.path().join("sweep"), sweep).unwrap();
    let sweeps = crate::harness::json(&run("merge sweep sweep --json"));
    assert_eq!(
        sweeps["highest_rate_within_max_p99"],
        2.0 * number(&step, "/settings/rate")
    );
    assert_fails_with(&run("merge first second --max-p99 1s"), "needs histograms");
}

fn assert_same_figures(old: &Value, new: &Value, name: &str) {
    match (old, new.as_f64()) {
        (Value::Object(fields), _) => fields
            .iter()
            .for_each(|(name, it)| assert_same_figures(it, &new[name], name)),
        (Value::Array(items), _) => (0..)
            .zip(items)
            .for_each(|(at, it): (usize, _)| assert_same_figures(it, &new[at], name)),
        // Reading a number may round its last digit.
        (Value::Number(old), Some(new)) => {
            assert!((old.as_f64().unwrap() - new).abs() <= new * 1e-9, "{name}")
        }
        _ => assert_eq!(old, new, "{name}"),
    }
}

#[test]
fn diff_fails_only_beyond_a_threshold_that_was_given() {
    let directory = TempDir::new().unwrap();
    let mut report: Value = serde_json::from_str(FIRST_RELEASE).unwrap();
    for (name, rate, p99, errors) in [("old", 100.0, 1000.0, 0), ("new", 90.0, 1500.0, 25)] {
        report["requests_per_second"] = rate.into();
        report["latency_microseconds"]["p99"] = p99.into();
        report["errors"]["status"] = errors.into();
        fs::write(directory.path().join(name), report.to_string()).unwrap();
    }
    for (arguments, status) in [
        ("old new", 0),
        (
            "old new --max-rate-drop 10% --max-p99-rise 50% --max-error-rise 20%",
            0,
        ),
        ("old new --max-rate-drop 9%", 3),
        ("old new --max-p99-rise 49%", 3),
        ("old new --max-error-rise 19% --json", 3),
        (
            "new old --max-rate-drop 0% --max-p99-rise 0% --max-error-rise 0%",
            0,
        ),
        ("old new --max-rate-drop 5", 2),
    ] {
        let output = bench(directory.path(), &format!("diff {arguments}"));
        assert_eq!(
            output.status.code(),
            Some(status),
            "{arguments}: {}",
            text(&output)
        );
    }
}

#[test]
fn a_file_that_is_not_a_whole_report_gets_a_reason() {
    let directory = TempDir::new().unwrap();
    for (contents, reason) in [
        (String::new(), "holds no JSON"),
        (FIRST_RELEASE[..200].into(), "not whole JSON"),
        (FIRST_RELEASE.repeat(2), "several reports"),
        (r#"{"format_version": 1}"#.into(), "not a load report"),
        (r#"{"format_version": 2}"#.into(), "a later shunt-bench"),
        (
            FIRST_RELEASE.replace("100,", "18446744073709551615,"),
            "impossible value",
        ),
        (
            FIRST_RELEASE.replace("closed", r"\u001b"),
            "impossible value",
        ),
    ] {
        fs::write(directory.path().join("report"), contents).unwrap();
        assert_fails_with(&bench(directory.path(), "merge report"), reason);
    }
}
