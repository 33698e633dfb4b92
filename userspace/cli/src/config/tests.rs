use std::path::Path;

use clap::{Args, Command, FromArgMatches};

use super::values::{count, duration, size};
use super::*;

const FILE: &str =
    "# café\niface = \"eth0\"\nlisten = [80, \"[::1]:81\"]\nidle-timeout = \"1m30s\"\n";

fn load(bytes: &[u8], flags: &str) -> Result<(Config, Vec<String>), String> {
    let words = ["serve"].into_iter().chain(flags.split_whitespace());
    let matches = Flags::augment_args(Command::new("serve")).get_matches_from(words);
    let flags = Flags::from_arg_matches(&matches).unwrap().given;
    let (config, given) = Config::merge(file::parse(Path::new("f"), bytes)?, flags)?;
    Ok((config, given.iter().map(Given::to_string).collect()))
}

#[test]
fn flags_replace_the_files_values_and_lists() {
    let (config, given) = load(FILE.as_bytes(), "--listen 90 --listen 91 --fast-open").unwrap();
    assert_eq!(config.http.idle, Duration::from_secs(90));
    assert_eq!(
        given[2..],
        [r#"listen = ["90", "91"]"#, r#"fast-open = "true""#]
    );
    let (config, _) = load(FILE.as_bytes(), "--idle-timeout 5s --iface eth1").unwrap();
    assert_eq!((config.http.idle.as_secs(), &*config.iface), (5, "eth1"));
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    let expected = load(FILE.as_bytes(), "").unwrap().1;
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            let text = mark.to_owned() + &FILE.replace('\n', ending);
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(load(&bytes, "").unwrap().1, expected);
            }
        }
    }
    let pasted = format!("```toml\n{}```\n", FILE.replace(' ', "\u{a0}"));
    assert_eq!(load(pasted.as_bytes(), "").unwrap().1, expected);
    let latin1: Vec<_> = FILE.chars().map(|c| c as u8).collect();
    assert_eq!(load(&latin1, "").unwrap().1, expected);
}

#[test]
fn a_mistake_names_its_line_and_the_remedy() {
    for (line, remedy) in [
        ("max_conections = 5", "did you mean `max-connections`?"),
        ("interface = \"eth0\"", "did you mean `iface`?"),
        ("congestion = 1", "did you mean `congestion-control`?"),
        ("zzz = 1", "shunt serve --help"),
        ("syn-cookies = \"allways\"", "did you mean `always`?"),
        ("stall-timeout = 30", "write \"30s\""),
        ("stall-timeout = 30s", "write `stall-timeout = \"30s\"`"),
        ("stall-timeout: 30s", "write `stall-timeout = \"30s\"`"),
        ("stall-timeout = “30s”", "curly quote"),
        ("stall-timeout = \"0s\"", "1ms or more"),
        ("idle_timeout = \"1s\"", "set twice"),
        ("listen = 82", "keep one"),
        ("max-connections = 0", "use 1 to"),
        ("max-connections = 16.000", "whole number"),
        ("max-connections = [1]", "remove the brackets"),
        ("max-buffer-bytes = \"64\"", "at least 1 MiB"),
        ("metrics = 9464", "127.0.0.1:9464"),
        ("[limits]", "remove [limits]"),
    ] {
        let error = load(format!("{FILE}{line}\n").as_bytes(), "--max-connections 9")
            .err()
            .unwrap();
        assert!(
            error.starts_with("f line 5: ") && error.contains(remedy),
            "{line}: {error}"
        );
        assert_eq!(error.lines().count(), 1);
    }
    assert!(
        load(b"iface = 'eth0'", "")
            .err()
            .unwrap()
            .contains("--listen 8080")
    );
    assert!(
        load(b"", "--cpus x")
            .err()
            .unwrap()
            .starts_with("--cpus \"x\": expected")
    );
}

#[test]
fn sizes_counts_and_durations_are_read_as_people_write_them() {
    let sizes =
        ["4096", "64MiB", "64 mib", "64M", "1.5GB", "2Ki"].map(|text| size::<u64>(text).unwrap());
    assert_eq!(
        sizes,
        [4096, 64 << 20, 64 << 20, 64 << 20, 1_500_000_000, 2048]
    );
    let counts = ["100_000", "100k", "1.5M"].map(|text| count::<u32>(text).unwrap());
    assert_eq!(counts, [100_000, 100_000, 1_500_000]);
    let times = ["0", "500µs", "1.5s", "30 seconds", "2 min", "1M"];
    let micros = times.map(|text| duration(text).unwrap().as_micros());
    assert_eq!(
        micros,
        [0, 500, 1_500_000, 30_000_000, 120_000_000, 60_000_000]
    );
    for wrong in [
        "",
        "-1",
        "1,5G",
        "1.2.3k",
        "MiB",
        "5G",
        "99999999999999999999999999999999999999T",
    ] {
        assert!(
            size::<u32>(wrong).is_err() && duration(wrong).is_err(),
            "{wrong}"
        );
    }
}

#[test]
fn the_sample_is_valid_with_every_comment_turned_on() {
    let sample = include_str!("../../../../deploy/shunt.toml");
    let commented = load(sample.as_bytes(), "").unwrap().1;
    let all = load(
        sample
            .replace("\n#", "\n")
            .replace("\n ", "\n# ")
            .as_bytes(),
        "",
    )
    .unwrap()
    .1;
    assert!(all.len() > commented.len() + 5);
}

#[test]
fn the_manual_has_every_setting() {
    let manual = include_str!("../../../../docs/configuration.md");
    for setting in table::settings() {
        let row = format!("| `{}` |", setting.name);
        assert!(manual.contains(&row), "docs/configuration.md lacks {row}");
    }
}
