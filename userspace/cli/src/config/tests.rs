use std::{env, fs, process, thread};

use clap::{Args, Command, FromArgMatches};
use shunt::internal::lines_in_force;

use super::*;

fn load(text: &str, flags: &str) -> io::Result<(Settings, Vec<String>)> {
    load_for(Role::Serve, text, flags)
}

fn load_for(role: Role, text: &str, flags: &str) -> io::Result<(Settings, Vec<String>)> {
    let name = format!("shunt-test-{}-{:?}", process::id(), thread::current().id());
    let file = env::temp_dir().join(name);
    fs::write(&file, text)?;
    let words = ["serve", "--config", file.to_str().unwrap()];
    let words = words.into_iter().chain(flags.split_whitespace());
    let command = match role {
        Role::Serve => Flags::augment_args(Command::new("serve")),
        Role::Daemon => DaemonFlags::augment_args(Command::new("daemon")),
    };
    let flags = Flags::from_arg_matches(&command.get_matches_from(words));
    let given = flags.unwrap().config();
    fs::remove_file(&file)?;
    let settings = Settings::new(given?, role)?;
    drop(settings.complete_builder()?);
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
fn the_samples_are_valid_with_every_comment_turned_on() {
    for (role, sample) in [
        (Role::Serve, include_str!("../../../../deploy/shunt.toml")),
        (Role::Daemon, include_str!("../../../../deploy/daemon.toml")),
    ] {
        let commented = load_for(role, sample, "").unwrap().1;
        let all = sample.replace("\n#", "\n").replace("\n ", "\n# ");
        assert!(load_for(role, &all, "").unwrap().1.len() > commented.len() + 5);
    }
}

#[test]
fn the_daemon_reads_its_own_settings_from_the_file_and_the_flags() {
    let file = "iface = 'eth0'\ngroup = 'web'\nmax-connections-per-process = '10k'\n";
    let flags = "--group 77 --max-buffer-bytes-per-process 2MiB";
    let daemon = load_for(Role::Daemon, file, flags).unwrap().0.daemon;
    assert_eq!(daemon.group.as_deref(), Some("77"));
    assert_eq!(daemon.max_connections_per_process, Some(10_000));
    assert_eq!(daemon.max_buffer_bytes_per_process, Some(2 << 20));
}

#[test]
fn a_replaced_daemon_has_no_deadline_unless_one_is_set() {
    for (flags, grace) in [
        ("--iface eth0", Duration::MAX),
        ("--iface eth0 --shutdown-timeout 5s", Duration::from_secs(5)),
    ] {
        let builder = load_for(Role::Daemon, "", flags).unwrap().0.builder();
        assert_eq!(settings_of(&builder.unwrap()).replaced_grace, grace);
    }
}

#[test]
fn the_daemon_refuses_what_it_cannot_use() {
    for (file, flags, words) in [
        (
            "listen = [80, 81]",
            "",
            "have each service bind its own port",
        ),
        ("", "--listen 80", "have each service bind its own port"),
        (
            "root = '/srv'",
            "",
            "line 1: root = \"/srv\": the daemon serves no HTTP",
        ),
        ("", "--idle-timeout 5s", "use `shunt serve`"),
        ("group = ''", "", "getent group"),
        ("", "--group a,b", "one group's name"),
        ("gruop = 'web'", "", "did you mean `group`?"),
        ("", "--max-connections-per-process 0", "use 1 or more"),
        ("", "--max-buffer-bytes-per-process 4096", "256KiB or more"),
    ] {
        let outcome = load_for(Role::Daemon, file, &format!("--iface eth0 {flags}"));
        let error = outcome.err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
    }
}
