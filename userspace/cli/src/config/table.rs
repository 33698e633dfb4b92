//! Every setting: its name as a flag and as a key, its help, and what it does.
//!
//! A new one needs an entry here and a row in docs/configuration.md. It is checked by being
//! applied, so `apply` must only record its value.

use shunt::{AttachMode, Builder, CongestionControl, CopyMode, CpuList, ListenAddr, SynCookies};
use tracing::level_filters::LevelFilter;

use super::values::{choice, count, duration, size, switch, timeout};
use super::{Applied, Config, key_file};
use crate::logging::LogFormat;

pub(super) struct Setting {
    pub(super) name: &'static str,
    pub(super) value_name: &'static str,
    pub(super) arity: Arity,
    pub(super) help: &'static str,
    /// Called once for each value.
    pub(super) apply: Apply,
}

type Apply = fn(&mut Config, &str) -> Applied;

#[derive(Clone, Copy)]
pub(super) enum Arity {
    One,
    /// The flag may repeat, and the key takes a list.
    Many,
    /// The bare flag means true.
    Switch,
}

const fn one(
    name: &'static str,
    value_name: &'static str,
    help: &'static str,
    apply: Apply,
) -> Setting {
    Setting {
        name,
        value_name,
        arity: Arity::One,
        help,
        apply,
    }
}

const fn many(
    name: &'static str,
    value_name: &'static str,
    help: &'static str,
    apply: Apply,
) -> Setting {
    Setting {
        arity: Arity::Many,
        ..one(name, value_name, help, apply)
    }
}

const fn on_off(name: &'static str, help: &'static str, apply: Apply) -> Setting {
    Setting {
        arity: Arity::Switch,
        ..one(name, "BOOL", help, apply)
    }
}

fn set<T>(field: &mut T, value: T) -> Applied {
    *field = value;
    Ok(())
}

/// The settings under their headings in `--help`.
pub(super) const GROUPS: &[(&str, &[Setting])] = &[
    ("Serving", SERVING),
    ("Interface", INTERFACE),
    ("TCP", TCP),
    ("Security", SECURITY),
    ("Limits, for each worker", LIMITS),
    ("HTTP", HTTP),
    ("Observing", OBSERVING),
];

pub(super) fn settings() -> impl Iterator<Item = &'static Setting> {
    GROUPS.iter().flat_map(|(_, settings)| *settings)
}

const SERVING: &[Setting] = &[
    one(
        "iface",
        "IF",
        "The interface to serve on. The kernel keeps all of its other traffic",
        // The builder is made with the name, so only the check is left.
        |_, name| match name.len() {
            1..=15 if name.chars().all(|c| !c.is_whitespace() && !c.is_control()) => Ok(()),
            _ => Err("expected an interface's name, as `ip -brief link` lists them".into()),
        },
    ),
    many(
        "listen",
        "[ADDR:]PORT",
        "Where to listen; may repeat. A bare port means all of the interface's addresses",
        |config, text| config.stack(Builder::listen, text.parse::<ListenAddr>()?),
    ),
    one(
        "cpus",
        "LIST",
        "The CPUs to run workers on, as in 2 or 0-3,8 [default: one for each queue]",
        |config, text| config.stack(Builder::cpus, text.parse::<CpuList>()?),
    ),
    one(
        "shutdown-timeout",
        "TIME",
        "How long replies in progress may take after SIGTERM [default: 30s]",
        |config, text| set(&mut config.shutdown_timeout, duration(text)?),
    ),
];

const INTERFACE: &[Setting] = &[
    one(
        "attach-mode",
        "MODE",
        "Where the XDP program runs: auto, native or generic [default: auto]",
        |config, text| {
            let (native, generic) = (Some(AttachMode::Native), Some(AttachMode::Generic));
            let modes = [("auto", None), ("native", native), ("generic", generic)];
            config.stack_unless_auto(Builder::attach_mode, choice(text, &modes)?)
        },
    ),
    one(
        "copy-mode",
        "MODE",
        "How frames reach the workers: auto, copy or zero-copy [default: auto]",
        |config, text| {
            let (copy, zero_copy) = (Some(CopyMode::Copy), Some(CopyMode::ZeroCopy));
            let modes = [("auto", None), ("copy", copy), ("zero-copy", zero_copy)];
            config.stack_unless_auto(Builder::copy_mode, choice(text, &modes)?)
        },
    ),
    one(
        "frame-size",
        "SIZE",
        "The size of a frame's buffer: auto, 2048 or 4096 [default: auto]",
        |config, text| match text {
            "auto" => Ok(()),
            _ => config.stack(Builder::frame_size, size(text)?),
        },
    ),
    on_off(
        "huge-pages",
        "Keep frames in huge pages [default: false]",
        |config, text| config.stack(Builder::huge_pages, switch(text)?),
    ),
    on_off(
        "busy-poll",
        "Have spinning workers run the driver, in place of interrupts [default: false]",
        |config, text| config.stack(Builder::busy_poll, switch(text)?),
    ),
    one(
        "spin",
        "TIME",
        "How long a worker spins after the last packet, or `forever` [default: 500us]",
        |config, text| match text {
            "forever" => config.stack(Builder::spin, std::time::Duration::MAX),
            _ => config.stack(Builder::spin, duration(text)?),
        },
    ),
];

const WHEN: [(&str, SynCookies); 3] = [
    ("auto", SynCookies::Auto),
    ("always", SynCookies::Always),
    ("never", SynCookies::Never),
];

const TCP: &[Setting] = &[
    one(
        "syn-cookies",
        "WHEN",
        "When to answer SYNs with cookies: auto, always or never [default: auto]",
        |config, text| config.stack(Builder::syn_cookies, choice(text, &WHEN)?),
    ),
    one(
        "congestion-control",
        "NAME",
        "cubic or new-reno [default: cubic]",
        |config, text| {
            use CongestionControl::{Cubic, NewReno};
            let choices = [("cubic", Cubic), ("new-reno", NewReno), ("reno", NewReno)];
            config.stack(Builder::congestion_control, choice(text, &choices)?)
        },
    ),
    on_off(
        "ecn",
        "Use explicit congestion notification with clients that ask [default: true]",
        |config, text| config.stack(Builder::ecn, switch(text)?),
    ),
    on_off(
        "fast-open",
        "Accept data in SYNs, which can then be delivered twice [default: false]",
        |config, text| config.stack(Builder::fast_open, switch(text)?),
    ),
    one(
        "quiet-time",
        "TIME",
        "Stay silent for this long after the start [default: 0s]",
        |config, text| config.stack(Builder::quiet_time, duration(text)?),
    ),
];

const SECURITY: &[Setting] = &[
    many(
        "allow",
        "PREFIX",
        "Serve only these sources, as in 10.0.0.0/8; may repeat. The host's firewall does not apply",
        |config, text| config.stack(Builder::allow, text.parse()?),
    ),
    many(
        "deny",
        "PREFIX",
        "Drop these sources; may repeat. The longest prefix of the two lists decides",
        |config, text| config.stack(Builder::deny, text.parse()?),
    ),
    one(
        "xdp-cookies",
        "WHEN",
        "When the XDP program answers SYNs: auto (in a flood), always or never [default: auto]",
        |config, text| config.stack(Builder::xdp_cookies, choice(text, &WHEN)?),
    ),
    one(
        "cookie-key-file",
        "FILE",
        "A secret of 16 bytes or more. Hosts that share it accept each other's SYN cookies",
        |config, path| config.stack(Builder::cookie_key, key_file::read(path)?),
    ),
    one(
        "user",
        "USER",
        "Become this user, with no capabilities, after set-up",
        |config, name| config.stack(Builder::user, name),
    ),
];

const LIMITS: &[Setting] = &[
    one(
        "max-connections",
        "N",
        "Open connections [default: 1048576]",
        |config, text| config.stack(Builder::max_connections, count(text)?),
    ),
    one(
        "max-half-open",
        "N",
        "Handshakes in progress without cookies [default: 16384]",
        |config, text| config.stack(Builder::max_half_open, count(text)?),
    ),
    one(
        "max-time-wait",
        "N",
        "Connections in TIME-WAIT; further ones skip it [default: 262144]",
        |config, text| config.stack(Builder::max_time_wait, count(text)?),
    ),
    one(
        "max-buffer-bytes",
        "SIZE",
        "Send and receive buffers of all connections [default: 1GiB]",
        |config, text| config.stack(Builder::max_buffer_bytes, size(text)?),
    ),
    one(
        "max-out-of-order-ranges",
        "N",
        "Separate ranges that one connection keeps beyond a gap [default: 512]",
        |config, text| config.stack(Builder::max_out_of_order_ranges, count(text)?),
    ),
    one(
        "max-resets-per-second",
        "N",
        "RSTs in answer to segments of no connection [default: 50000]",
        |config, text| config.stack(Builder::max_resets_per_second, count(text)?),
    ),
    one(
        "challenge-ack-interval",
        "TIME",
        "The least time between one connection's challenge ACKs [default: 100ms]",
        |config, text| config.stack(Builder::challenge_ack_interval, duration(text)?),
    ),
    one(
        "max-neighbours",
        "N",
        "Clients on the link that the kernel is asked to resolve, over all workers [default: 512]",
        |config, text| config.stack(Builder::max_neighbours, count(text)?),
    ),
];

const HTTP: &[Setting] = &[
    one(
        "header-timeout",
        "TIME",
        "From the first byte of a request's header to its last [default: 10s]",
        |config, text| set(&mut config.http.head, timeout(text)?),
    ),
    one(
        "idle-timeout",
        "TIME",
        "Between two requests on a connection [default: 60s]",
        |config, text| set(&mut config.http.idle, timeout(text)?),
    ),
    one(
        "stall-timeout",
        "TIME",
        "For any progress in sending a body or reading a reply [default: 30s]",
        |config, text| set(&mut config.http.stall, timeout(text)?),
    ),
    one(
        "linger-timeout",
        "TIME",
        "For the client to close after the last reply [default: 2s]",
        |config, text| set(&mut config.http.linger, timeout(text)?),
    ),
];

const OBSERVING: &[Setting] = &[
    one(
        "metrics",
        "ADDR:PORT",
        "Serve /metrics, /healthz and /readyz here, on the kernel's stack",
        |config, text| {
            let expected = "expected an address and a port, as in 127.0.0.1:9464 or [::]:9464";
            set(
                &mut config.metrics,
                Some(text.parse().map_err(|_| expected)?),
            )
        },
    ),
    one(
        "log-format",
        "FORMAT",
        "text or json [default: text]",
        |config, text| {
            let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
            set(&mut config.log_format, choice(text, &formats)?)
        },
    ),
    one(
        "log-level",
        "LEVEL",
        "error, warn, info or debug [default: info]",
        |config, text| {
            let levels = [
                ("error", LevelFilter::ERROR),
                ("warn", LevelFilter::WARN),
                ("info", LevelFilter::INFO),
                ("debug", LevelFilter::DEBUG),
            ];
            set(&mut config.log_level, choice(text, &levels)?)
        },
    ),
];
