//! The scripts in `scripts/`, and the runner's own power to say no.

use std::fs;
use std::path::Path;
use std::process::Command;

use shunt_sim::script::{self, Settings, Verdict};

const ACCEPTED: &str = "0 socket(..., SOCK_STREAM, IPPROTO_TCP) = 3
+0 listen(3, 1) = 0
+0 < S 0:0(0) win 9000 <mss 1000,nop,nop,sackOK,nop,wscale 0>
+0 > S. 0:0(0) ack 1 <mss 1460,nop,nop,sackOK,nop,wscale 8>
+.1 < . 1:1(0) ack 1 win 9000
+0 accept(3, ..., ...) = 4
+0 write(4, ..., 2000) = 2000
+0 > P. 1:2001(2000) ack 1
+0 %{ assert tcpi_unacked == 2 }%
+0...0.1 read(4, ..., 10) = 0
+.1 < F. 1:1(0) ack 2001 win 9000
";

fn verdict_with(from: &str, to: &str, settings: &Settings) -> Verdict {
    assert!(ACCEPTED.contains(from), "{from}");
    script::run(&ACCEPTED.replacen(from, to, 1), settings).verdict
}

#[test]
fn every_script_passes_over_both_families_and_leaves_nothing_unexpected() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts");
    let paths: Vec<_> = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!paths.is_empty());
    let mut failures = Vec::new();
    for path in paths {
        for family in ["", "#define IPV6\n--ip_version=ipv6\n"] {
            let text = family.to_owned() + &fs::read_to_string(&path).unwrap();
            let report = script::run(&text, &Settings::default());
            if report.verdict != Verdict::Pass || !report.notes.is_empty() {
                failures.push(format!("{} {family:?}: {report:?}", path.display()));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn each_departure_fails_at_its_line() {
    let settings = &Settings::default();
    assert_eq!(verdict_with("", "", settings), Verdict::Pass);
    for (from, to, at, says) in [
        ("> S. ", "> S ", 4, "flags"),
        ("mss 1460", "mss 1400", 4, "options"),
        ("+0 > S.", "+.01 > S.", 4, "10 ms early"),
        ("> S.", "> [ect0] S.", 4, "ECN"),
        (
            "+0 accept",
            "+0 accept(3, ..., ...) = 5\n+0 accept",
            7,
            "blocks",
        ),
        ("= 2000", "= -1 EAGAIN", 7, "gave 2000"),
        ("1:2001(2000)", "2:2002(2000)", 8, "sequence"),
        ("1:2001(2000)", "1:3001(3000)", 8, "length"),
        ("(2000) ack 1", "(2000) ack 2", 8, "acknowledgment"),
        ("(2000) ack 1", "(2000) ack 1 win 1", 8, "window"),
        ("0 socket", "--strict_segments 0 socket", 8, "wrong"),
        (
            "== 2",
            "== 2\nassert 1 < tcpi_unacked < 2",
            10,
            "tcpi_unacked is 2",
        ),
        ("...0.1", "...0.05", 10, "50 ms late"),
        ("< F. ", "< . ", 10, "did not return"),
        ("F. 1:1(0) ack 2001 win 9000", "R 1:1(0)", 10, "ECONNRESET"),
    ] {
        match verdict_with(from, to, settings) {
            Verdict::Fail { line, difference } if line == at && difference.contains(says) => {}
            other => panic!("{to}: {other}"),
        }
    }
}

#[test]
fn what_cannot_be_checked_is_never_a_pass() {
    for (from, to, at) in [
        ("0 socket", "--unheard_of 0 socket", 1),
        ("SOCK_STREAM", "SOCK_DGRAM", 1),
        ("listen(3, 1)", "sendfile(3, 1)", 2),
        (
            "listen(3, 1)",
            "setsockopt(3, SOL_TCP, TCP_CORK, [1], 4)",
            2,
        ),
        ("+0 listen", "#endif\n+0 listen", 2),
        ("< S 0:0(0)", "< S 0:1(0)", 3),
        ("write(4, ..., 2000)", "send(4, ..., 2000, MSG_MORE)", 7),
        ("tcpi_unacked", "tcpi_reordering", 9),
        ("== 2", "== 4 / 2", 9),
        (ACCEPTED, "// nothing", 1),
    ] {
        match verdict_with(from, to, &Settings::default()) {
            Verdict::Unsupported { line, .. } if line == at => {}
            other => panic!("{to}: {other}"),
        }
    }
}

#[test]
fn each_flag_excuses_its_own_difference_and_no_other() {
    let window = Settings {
        ignore_window: true,
        ..Settings::default()
    };
    let order = Settings {
        ignore_option_order: true,
        ..Settings::default()
    };
    for (to, passes) in [
        (
            "win 1 <mss 1460,nop,nop,sackOK,nop,wscale 3>",
            [true, false],
        ),
        ("<wscale 8,sackOK,mss 1460>", [false, true]),
        ("<mss 1460,nop,wscale 8>", [false, false]),
    ] {
        let from = "<mss 1460,nop,nop,sackOK,nop,wscale 8>";
        assert_eq!(
            [&window, &order].map(|flag| verdict_with(from, to, flag) == Verdict::Pass),
            passes
        );
    }
}

#[test]
fn a_script_cut_at_any_byte_gets_a_verdict_on_a_line_that_it_has() {
    for len in 0..ACCEPTED.len() {
        let text = &ACCEPTED[..len];
        match script::run(text, &Settings::default()).verdict {
            Verdict::Pass => assert!(
                text.ends_with(|c| "0123456789 \n).>%".contains(c)),
                "{text}"
            ),
            Verdict::Fail { line, .. } | Verdict::Unsupported { line, .. } => {
                assert!(line <= text.lines().count().max(1), "{text}");
            }
        }
    }
}

#[test]
fn pkt_reports_each_file_and_runs_no_command() {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let text = format!("`touch ran`\n#ifdef BROKEN\n0 close(9) = 0\n#endif\n{ACCEPTED}");
    fs::write(directory.join("a.pkt"), text).unwrap();
    for (flags, succeeds, verdict) in [
        (&[][..], true, "a.pkt: pass\n"),
        (
            &["-D", "BROKEN"],
            false,
            "a.pkt: fail: line 3: close() gave EBADF, not 0\n",
        ),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pkt"));
        let output = command
            .current_dir(directory)
            .args(flags)
            .arg("a.pkt")
            .output()
            .unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert_eq!(output.status.success(), succeeds);
        assert!(printed.starts_with(verdict), "{printed}");
        assert!(
            printed.contains("line 1: not run: `touch ran`"),
            "{printed}"
        );
    }
    assert!(!directory.join("ran").exists());
}

/// In time that grew with the square of its length, this would take many minutes.
#[test]
fn a_long_script_is_run_to_its_last_line() {
    const LINES: usize = 100_000;
    let check = "+0 fcntl(4, F_SETFL, O_RDWR) = 0 ";
    let nested = "#ifdef linux\n".repeat(LINES) + &check.repeat(LINES) + &"\n#endif".repeat(LINES);
    let lines = format!("{check}\n").repeat(LINES);
    let text = format!("{ACCEPTED}{nested}\n{lines}+0 close(9) = 0");
    match script::run(&text, &Settings::default()).verdict {
        Verdict::Fail { line, .. } => assert_eq!(line, text.lines().count()),
        other => panic!("{other}"),
    }
}
