use std::time::Duration;

use super::*;
use crate::config::values::{count, duration, size};
use crate::{CopyMode, SynCookies};

const FILE: &str =
    "# café\niface = \"eth0\"\nlisten = [80, \"[::1]:81\"]\nquiet-time = \"1m30s\"\n";

fn over(builder: Builder, file: &str, variables: &[(&str, &str)]) -> io::Result<Builder> {
    builder.configure(&Config::of(file.as_bytes(), variables)?)
}

fn lines(bytes: &[u8], variables: &[(&str, &str)]) -> io::Result<Vec<String>> {
    lines_in_force(&Config::of(bytes, variables)?)
}

#[track_caller]
fn assert_same(configured: io::Result<Builder>, expected: &Builder) {
    assert_eq!(
        format!("{:?}", configured.unwrap()),
        format!("{expected:?}")
    );
}

#[test]
fn the_file_replaces_the_programs_values_and_the_environment_the_files() {
    let program = || Builder::new("lo").listen(1).listen(2).cpus([7]).backlog(9);
    let expected = Builder::new("eth0")
        .backlog(9)
        .quiet_time(Duration::from_secs(90));
    let address: std::net::SocketAddr = "[::1]:81".parse().unwrap();
    assert_same(
        over(program(), FILE, &[]),
        &expected.clone().cpus([7]).listen(80).listen(address),
    );
    let variables = [
        ("SHUNT_LISTEN", "90, 91"),
        ("SHUNT_CPUS", "0-1,4"),
        ("SHUNT_COPY_MODE", "zero-copy"),
        ("SHUNT_BACKLOG", ""),
        ("SHUNT_PORT", "tcp://192.0.2.1:80"),
        ("SHUNT_METRICS_PORT", "9464"),
        ("CPUS", "9"),
    ];
    let expected = expected
        .listen(90)
        .listen(91)
        .cpus([0, 1, 4])
        .copy_mode(CopyMode::ZeroCopy);
    assert_same(over(program(), FILE, &variables), &expected);
}

#[test]
fn an_operator_can_undo_the_programs_choices() {
    let program = Builder::new("eth0")
        .cpus([1])
        .copy_mode(CopyMode::Copy)
        .frame_size(4096)
        .source_ports(1..=2)
        .deny("10.0.0.0/8".parse().unwrap())
        .metrics(([127, 0, 0, 1], 9464));
    let file = "cpus = 'auto'\ncopy-mode = 'auto'\nframe-size = 'auto'\nsource-ports = 'auto'\n\
                deny = []\nmetrics = 'off'";
    assert_same(over(program, file, &[]), &Builder::new("eth0"));
}

#[test]
fn the_tools_and_dialling_have_keys() {
    let file = "inspection = false\nnotify-systemd = true\nshutdown-timeout = '2s'\ncpus = [1, 3]\n\
                source-addresses = ['192.0.2.1', '2001:db8::1']\nsource-ports = '5000-5999'";
    let expected = Builder::new("eth0")
        .inspection(false)
        .notify_systemd(true)
        .stop_on_signals(Duration::from_secs(2))
        .cpus([1, 3])
        .source_addresses(["192.0.2.1", "2001:db8::1"].map(|ip| ip.parse().unwrap()))
        .source_ports(5000..=5999);
    assert_same(over(Builder::new("eth0"), file, &[]), &expected);
}

#[test]
fn the_limits_for_each_client_have_keys() {
    let file = "connection-burst-per-client = 7\nmax-connections-per-client = '1k'\n\
                client-ipv4-prefix-length = 24\nclient-ipv6-prefix-length = '/56'\n\
                exempt-clients = ['10.0.0.0/8']\nmax-connection-rate-per-client = ";
    let plain = || Builder::new("eth0");
    let expected = plain()
        .max_connections_per_client(1000)
        .connection_burst_per_client(7)
        .client_ipv4_prefix_length(24)
        .client_ipv6_prefix_length(56)
        .exempt_clients("10.0.0.0/8".parse().unwrap());
    for (rate, seconds) in [
        ("20", 1),
        ("'20/s'", 1),
        ("'20 / minute'", 60),
        ("'20/10s'", 10),
    ] {
        let per = Duration::from_secs(seconds);
        let expected = expected.clone().max_connection_rate_per_client(20, per);
        assert_same(over(plain(), &format!("{file}{rate}"), &[]), &expected);
    }
    let off = "max-connections-per-client = 'off'\nmax-connection-rate-per-client = 'off'\n\
               client-ipv4-prefix-length = 32\nclient-ipv6-prefix-length = 64\nexempt-clients = []";
    assert_same(over(expected, off, &[]), &plain());

    for (line, remedy) in [
        ("max-connections-per-client = 0", "use 1 or more"),
        ("max-connection-rate-per-client = '0/s'", "use 1 or more"),
        ("max-connection-rate-per-client = '5/0s'", "more than zero"),
        ("max-connection-rate-per-client = '5/week'", "at most a day"),
        ("max-connection-rate-per-client = '0.5'", "as in 20/s"),
        ("connection-burst-per-client = 5", "needs a rate"),
        ("client-ipv4-prefix-length = 33", "use 1 to 32"),
        ("client-ipv6-prefix-length = 0", "use 1 to 128"),
        ("client-ipv6-prefix-length = 300", "as in 24 or 64"),
    ] {
        let error = over(plain(), line, &[]).unwrap_err().to_string();
        assert!(
            error.starts_with("f line 1") && error.contains(remedy),
            "{error}"
        );
    }
}

#[test]
fn settings_that_agree_in_the_end_may_come_in_any_order() {
    let program = || Builder::new("eth0").syn_cookies(SynCookies::Never);
    over(
        program(),
        "xdp-cookies = 'always'\nsyn-cookies = 'auto'",
        &[],
    )
    .map(drop)
    .unwrap();
    let error = over(program(), "xdp-cookies = 'always'\necn = true", &[]).unwrap_err();
    assert!(
        error.to_string().starts_with("f line 1: xdp-cookies"),
        "{error}"
    );
}

#[test]
fn an_application_keeps_its_own_keys_and_sections_beside_ours() {
    let file = b"cpus = 3\npool_size = 4\ngreeting = 'hi'\n[database]\nborn = 2001-02-03\n";
    let configure = |config: &Config| Builder::new("eth0").configure(config);
    let mut config = Config::of(file, &[("SHUNT_GREETING", "hello")]).unwrap();
    assert_eq!(config.get("pool-size", str::parse).unwrap(), Some(4));
    assert_eq!(config.get("unset", str::parse::<u8>).unwrap(), None);
    let error = configure(&config).unwrap_err().to_string();
    assert!(error.starts_with("f line 3: unknown key"), "{error}");
    let error = config
        .get("greeting", str::parse::<u8>)
        .unwrap_err()
        .to_string();
    assert!(
        error.starts_with("f line 3: greeting = \"hi\": invalid"),
        "{error}"
    );
    assert_eq!(
        config
            .get("greeting", str::parse::<String>)
            .unwrap()
            .unwrap(),
        "hello"
    );
    config.ignore("database");
    assert_same(configure(&config), &Builder::new("eth0").cpus([3]));

    let mut config = Config::of(b"greting = 1", &[]).unwrap();
    config.ignore("greeting");
    assert!(
        configure(&config)
            .unwrap_err()
            .to_string()
            .contains("mean `greeting`")
    );
}

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    let expected = lines(FILE.as_bytes(), &[]).unwrap();
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            let text = mark.to_owned() + &FILE.replace('\n', ending);
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(lines(&bytes, &[]).unwrap(), expected);
            }
        }
    }
    let pasted = format!("```toml\n{}```\n", FILE.replace(' ', "\u{a0}"));
    assert_eq!(lines(pasted.as_bytes(), &[]).unwrap(), expected);
    let latin1: Vec<_> = FILE.chars().map(|c| c as u8).collect();
    assert_eq!(lines(&latin1, &[]).unwrap(), expected);
}

#[test]
fn a_mistake_names_its_line_and_the_remedy() {
    for (line, remedy) in [
        ("max_conections = 5", "did you mean `max-connections`?"),
        ("interface = \"eth0\"", "did you mean `iface`?"),
        ("congestion = 1", "did you mean `congestion-control`?"),
        ("zzz = 1", "shunt serve --help"),
        ("syn-cookies = \"allways\"", "did you mean `always`?"),
        ("spin = 30", "write \"30s\""),
        ("spin = 30s", "write `spin = \"30s\"`"),
        ("spin: 30s", "write `spin = \"30s\"`"),
        ("spin = “30s”", "curly quote"),
        ("source-ports = \"9-1\"", "no range"),
        ("spin = 2001-02-03", "in quotes"),
        ("quiet_time = \"1s\"", "set twice"),
        ("listen = 82", "keep one"),
        ("max-connections = 0", "use 1 to"),
        ("max-connections = 16.000", "whole number"),
        ("max-connections = [1]", "remove the brackets"),
        ("max-buffer-bytes = \"64\"", "at least 1 MiB"),
        ("metrics = 9464", "127.0.0.1:9464"),
        ("[limits]", "remove [limits]"),
    ] {
        let hiding = [("SHUNT_MAX_CONNECTIONS", "9")];
        let error = over(Builder::new(""), &format!("{FILE}{line}\n"), &hiding).unwrap_err();
        let error = error.to_string();
        assert!(
            error.starts_with("f line 5: ") && error.contains(remedy),
            "{line}: {error}"
        );
        assert_eq!(error.lines().count(), 1);
    }
    let error = over(Builder::new(""), "", &[("SHUNT_CPUS", "x")]).unwrap_err();
    assert!(
        error.to_string().starts_with("SHUNT_CPUS=\"x\": expected"),
        "{error}"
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
fn a_file_holds_as_many_prefixes_as_the_xdp_program() {
    let path = std::env::temp_dir().join(format!("shunt-prefixes-{}.toml", std::process::id()));
    let line = |n: u32| {
        format!(
            "    \"2001:0db8:aaaa:bbbb:cccc:dddd:{:04x}:{:04x}/128\",\r\n",
            n >> 16,
            n as u16
        )
    };
    let lines = String::from_iter((0..1 << 20).map(line));
    std::fs::write(&path, format!("allow = [\r\n{lines}]\r\n")).unwrap();
    let config = Config::load(&path);
    std::fs::remove_file(path).unwrap();
    let builder = Builder::new("eth0").configure(&config.unwrap()).unwrap();
    assert_eq!(builder.settings.defences.allow.len(), 1 << 20);
}

#[test]
fn a_failure_in_a_list_names_its_item() {
    let error = over(
        Builder::new("eth0"),
        "listen = [80, 81, \"[::]:80\", 82]",
        &[],
    )
    .unwrap_err();
    assert!(
        error.to_string().contains("listen = \"[::]:80\""),
        "{error}"
    );
}
