use std::{env, fs, process, thread};

use clap::{Args, Command, FromArgMatches};
use shunt::internal::lines_in_force;

use super::*;

fn load(text: &str, flags: &str) -> io::Result<(Settings, Vec<String>)> {
    let name = format!("shunt-test-{}-{:?}", process::id(), thread::current().id());
    let file = env::temp_dir().join(name);
    fs::write(&file, text)?;
    let words = ["serve", "--config", file.to_str().unwrap()];
    let words = words.into_iter().chain(flags.split_whitespace());
    let matches = Flags::augment_args(Command::new("serve")).get_matches_from(words);
    let settings = Settings::load(&Flags::from_arg_matches(&matches).unwrap());
    fs::remove_file(&file)?;
    let settings = settings?;
    drop(settings.listening_builder()?);
    lines_in_force(&settings.given).map(|lines| (settings, lines))
}

const FILE: &str = "iface = 'eth0'\nlisten = [80, '[::1]:81']\nidle-timeout = '1m30s'\n";

#[test]
fn flags_replace_the_files_values_and_lists() {
    let (settings, lines) = load(FILE, "--listen 90 --listen 91,92 --fast-open").unwrap();
    assert_eq!(settings.http.idle, Duration::from_secs(90));
    assert_eq!(
        lines[2..],
        [r#"listen = ["90", "91", "92"]"#, r#"fast-open = "true""#]
    );
    let (settings, lines) = load(FILE, "--idle-timeout 5s --iface eth1").unwrap();
    assert_eq!(
        (settings.http.idle.as_secs(), &*lines[1]),
        (5, r#"iface = "eth1""#)
    );
}

#[test]
fn a_mistake_names_its_place_and_the_remedy() {
    for (file, flags, words) in [
        (
            "stall-timeout = '0s'",
            "--stall-timeout 1s",
            "line 1: stall-timeout = \"0s\": that leaves",
        ),
        ("log-levl = 'info'", "", "did you mean `log-level`?"),
        ("root = ''", "", "expected a folder"),
        ("file-cache-bytes = '1MiB'", "", "use 8MiB or more"),
        ("iface = 'eth0'", "", "--listen 8080"),
        ("listen = 80", "", "--iface eth0"),
        ("", "--cpus x", "--cpus \"x\": expected"),
    ] {
        let error = load(file, flags).err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn the_sample_is_valid_with_every_comment_turned_on() {
    let sample = include_str!("../../../../deploy/shunt.toml");
    let commented = load(sample, "").unwrap().1;
    let all = sample.replace("\n#", "\n").replace("\n ", "\n# ");
    assert!(load(&all, "").unwrap().1.len() > commented.len() + 5);
}
