//! Every setting that an operator can give: its name as a key and as a flag, its help, and what it does.
//!
//! A new one needs an entry here and a row in docs/configuration.md. It is checked by being
//! applied, so `apply` must only record its value.

// What is `pub` here is for the `shunt` command alone.
#![allow(missing_docs)]

mod clients;

use std::net::IpAddr;
use std::time::Duration;

use super::Builder;
use crate::config::values::{Problem, choice, count, duration, size, switch};
use crate::config::{key_file, md5_keys};
use crate::{AttachMode, CongestionControl, CopyMode, CpuList, ListenAddr, SynCookies};

pub struct Setting {
    pub name: &'static str,
    pub value_name: &'static str,
    pub arity: Arity,
    pub help: &'static str,
    /// Called once for each value.
    pub(super) apply: Apply,
}

type Apply = fn(Builder, &str) -> Result<Builder, Problem>;

#[derive(Clone, Copy)]
pub enum Arity {
    One,
    /// The flag may repeat, and the key takes a list. `clear` empties the list that it replaces.
    Many {
        clear: fn(&mut Builder),
    },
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
    clear: fn(&mut Builder),
    apply: Apply,
) -> Setting {
    Setting {
        arity: Arity::Many { clear },
        ..one(name, value_name, help, apply)
    }
}

const fn on_off(name: &'static str, help: &'static str, apply: Apply) -> Setting {
    Setting {
        arity: Arity::Switch,
        ..one(name, "BOOL", help, apply)
    }
}

/// For what no method does: giving back to the library a choice that the program has made.
fn with(mut builder: Builder, change: impl FnOnce(&mut Builder)) -> Builder {
    change(&mut builder);
    builder
}

/// The settings that are also flags of `shunt serve`, under their headings in `--help`.
pub const GROUPS: &[(&str, &[Setting])] = &[
    ("Serving", SERVING),
    ("Interface", INTERFACE),
    ("TCP", TCP),
    ("Security", SECURITY),
    ("Limits, for each worker", LIMITS),
    ("Limits, for each client", clients::LIMITS),
    ("Monitoring", MONITORING),
];

pub(super) fn settings() -> impl Iterator<Item = &'static Setting> {
    let flags = GROUPS.iter().flat_map(|(_, settings)| *settings);
    flags.chain(ONLY_KEYS)
}

const SERVING: &[Setting] = &[
    one(
        "iface",
        "IF",
        "The interface to serve on. Its other traffic still goes to the kernel",
        // An alternative name can be this long.
        |builder, name| match name.len() {
            1..=127 if name.chars().all(|c| !c.is_whitespace() && !c.is_control()) => {
                Ok(with(builder, |it| it.settings.interface = name.to_owned()))
            }
            _ => Err("expected an interface's name, as `ip -brief link` lists them".into()),
        },
    ),
    many(
        "listen",
        "[ADDR:]PORT",
        "Where to listen; may repeat. A bare port means every local address that is reached through the interface",
        |builder| builder.settings.listen.clear(),
        |builder, text| Ok(builder.listen(text.parse::<ListenAddr>()?)),
    ),
    one(
        "cpus",
        "LIST",
        "The CPUs to run workers on, as in 2 or 0-3,8 [default: one for each queue]",
        |builder, text| match text {
            "auto" => Ok(with(builder, |it| it.settings.cpus = None)),
            _ => Ok(builder.cpus(text.parse::<CpuList>()?)),
        },
    ),
    one(
        "shutdown-timeout",
        "TIME",
        "How long connections have to finish after SIGTERM or a hot restart [default: 30s]",
        |builder, text| Ok(builder.stop_on_signals(duration(text)?)),
    ),
    on_off(
        "replace",
        "Hot restart: take over from the running server, which finishes its connections and exits",
        |builder, text| Ok(builder.replace(switch(text)?)),
    ),
    one(
        "blocked-worker-timeout",
        "TIME",
        "How long a worker may be blocked before the server exits, or `forever` [default: 10s]",
        |builder, text| match text {
            "forever" => Ok(builder.blocked_worker_timeout(Duration::MAX)),
            _ => Ok(builder.blocked_worker_timeout(duration(text)?)),
        },
    ),
];

const INTERFACE: &[Setting] = &[
    one(
        "attach-mode",
        "MODE",
        "Where the XDP program runs: auto, native or generic [default: auto]",
        |builder, text| {
            let (native, generic) = (Some(AttachMode::Native), Some(AttachMode::Generic));
            let modes = [("auto", None), ("native", native), ("generic", generic)];
            let mode = choice(text, &modes)?;
            Ok(with(builder, |it| it.settings.attach_mode = mode))
        },
    ),
    on_off(
        "share-xdp",
        "Attach through libxdp's dispatcher, so that other programs can be added [default: false]",
        |builder, text| Ok(builder.share_xdp(switch(text)?)),
    ),
    one(
        "copy-mode",
        "MODE",
        "How frames reach the workers: auto, copy or zero-copy [default: auto]",
        |builder, text| {
            let (copy, zero_copy) = (Some(CopyMode::Copy), Some(CopyMode::ZeroCopy));
            let modes = [("auto", None), ("copy", copy), ("zero-copy", zero_copy)];
            let mode = choice(text, &modes)?;
            Ok(with(builder, |it| it.settings.copy_mode = mode))
        },
    ),
    one(
        "frame-size",
        "SIZE",
        "The size of a frame's buffer: auto, 2048 or 4096 [default: auto]",
        |builder, text| match text {
            "auto" => Ok(with(builder, |it| it.settings.frame_size = None)),
            _ => Ok(builder.frame_size(size(text)?)),
        },
    ),
    one(
        "receive-frames",
        "N",
        "How many received frames can wait for one worker [default: 8192]",
        |builder, text| Ok(builder.receive_frames(count(text)?)),
    ),
    on_off(
        "huge-pages",
        "Keep frames in huge pages [default: false]",
        |builder, text| Ok(builder.huge_pages(switch(text)?)),
    ),
    on_off(
        "busy-poll",
        "Let spinning workers run the driver, so that the NIC needs no interrupts [default: false]",
        |builder, text| Ok(builder.busy_poll(switch(text)?)),
    ),
    one(
        "segmentation-offload",
        "WHEN",
        "Let the device split bulk data into frames (TSO): auto, on or off [default: auto]",
        |builder, text| {
            let choices = [("auto", None), ("on", Some(true)), ("off", Some(false))];
            let requested = choice(text, &choices)?;
            Ok(with(builder, |it| {
                it.settings.segmentation_offload = requested
            }))
        },
    ),
    on_off(
        "checksum-offload",
        "In zero-copy mode, let the NIC compute checksums if its driver can [default: true]",
        |builder, text| Ok(builder.checksum_offload(switch(text)?)),
    ),
    one(
        "spin",
        "TIME",
        "How long a worker spins after the last packet, or `forever` [default: 500us]",
        |builder, text| match text {
            "forever" => Ok(builder.spin(Duration::MAX)),
            _ => Ok(builder.spin(duration(text)?)),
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
        |builder, text| Ok(builder.syn_cookies(choice(text, &WHEN)?)),
    ),
    one(
        "congestion-control",
        "NAME",
        "The algorithm: cubic, bbr or new-reno [default: cubic]",
        |builder, text| {
            use CongestionControl::{Bbr, Cubic, NewReno};
            let choices = [
                ("cubic", Cubic),
                ("bbr", Bbr),
                ("new-reno", NewReno),
                ("reno", NewReno),
            ];
            Ok(builder.congestion_control(choice(text, &choices)?))
        },
    ),
    on_off(
        "ecn",
        "Use explicit congestion notification with clients that ask [default: true]",
        |builder, text| Ok(builder.ecn(switch(text)?)),
    ),
    on_off(
        "fast-open",
        "Accept data in SYNs (TCP Fast Open). Such data can be delivered twice [default: false]",
        |builder, text| Ok(builder.fast_open(switch(text)?)),
    ),
    one(
        "quiet-time",
        "TIME",
        "Send nothing for this long after start-up [default: 0s]",
        |builder, text| Ok(builder.quiet_time(duration(text)?)),
    ),
];

const SECURITY: &[Setting] = &[
    many(
        "allow",
        "PREFIX",
        "Serve only these sources, as in 10.0.0.0/8; may repeat. The host's firewall does not apply",
        |builder| builder.settings.defences.allow.clear(),
        |builder, text| Ok(builder.allow(text.parse()?)),
    ),
    many(
        "deny",
        "PREFIX",
        "Drop these sources; may repeat. The longest matching prefix of --allow and --deny decides",
        |builder| builder.settings.defences.deny.clear(),
        |builder, text| Ok(builder.deny(text.parse()?)),
    ),
    one(
        "xdp-cookies",
        "WHEN",
        "When the XDP program answers SYNs: auto (in a flood), always or never [default: auto]",
        |builder, text| Ok(builder.xdp_cookies(choice(text, &WHEN)?)),
    ),
    one(
        "cookie-key-file",
        "FILE",
        "A file with a secret of 16 bytes or more. Hosts that share it accept each other's SYN cookies",
        |builder, path| Ok(builder.cookie_key(key_file::read(path)?)),
    ),
    one(
        "tcp-md5-key-file",
        "FILE",
        "A file with a prefix and a key on each line. Those peers must sign with TCP-MD5",
        |mut builder, path| {
            builder.settings.engine.md5_keys = Default::default();
            let keys = md5_keys::read(path)?.into_iter();
            Ok(keys.fold(builder, |it, (peers, key)| it.tcp_md5_key(peers, key)))
        },
    ),
    one(
        "user",
        "USER",
        "Switch to this user after set-up, and drop all capabilities",
        |builder, name| Ok(builder.user(name)),
    ),
];

const LIMITS: &[Setting] = &[
    one(
        "max-connections",
        "N",
        "Open connections [default: 1048576]",
        |builder, text| Ok(builder.max_connections(count(text)?)),
    ),
    one(
        "max-half-open",
        "N",
        "Handshakes in progress without cookies [default: 16384]",
        |builder, text| Ok(builder.max_half_open(count(text)?)),
    ),
    one(
        "max-time-wait",
        "N",
        "Connections in TIME-WAIT; further ones skip it [default: 262144]",
        |builder, text| Ok(builder.max_time_wait(count(text)?)),
    ),
    one(
        "max-buffer-bytes",
        "SIZE",
        "Send and receive buffers of all connections [default: 1GiB]",
        |builder, text| Ok(builder.max_buffer_bytes(size(text)?)),
    ),
    one(
        "max-out-of-order-ranges",
        "N",
        "Separate out-of-order ranges that one connection keeps [default: 512]",
        |builder, text| Ok(builder.max_out_of_order_ranges(count(text)?)),
    ),
    one(
        "max-resets-per-second",
        "N",
        "RSTs in reply to segments that match no connection [default: 50000]",
        |builder, text| Ok(builder.max_resets_per_second(count(text)?)),
    ),
    one(
        "challenge-ack-interval",
        "TIME",
        "The minimum time between challenge ACKs on one connection [default: 100ms]",
        |builder, text| Ok(builder.challenge_ack_interval(duration(text)?)),
    ),
    one(
        "max-neighbours",
        "N",
        "On-link clients that the kernel is asked to resolve, for all workers together [default: 512]",
        |builder, text| Ok(builder.max_neighbours(count(text)?)),
    ),
];

const MONITORING: &[Setting] = &[
    one(
        "metrics",
        "ADDR:PORT",
        "Serve /metrics, /healthz and /readyz here, on the kernel's stack [default: off]",
        |builder, text| match shunt_host::zone::parse(text) {
            Some(address) => Ok(builder.metrics(address?)),
            None if text == "off" => Ok(with(builder, |it| it.tools.metrics = None)),
            None => Err("expected an address and a port, as in 127.0.0.1:9464 or [::]:9464".into()),
        },
    ),
    on_off(
        "inspection",
        "Answer `shunt stats`, `conns`, `top` and `capture` [default: true]",
        |builder, text| Ok(builder.inspection(switch(text)?)),
    ),
    on_off(
        "notify-systemd",
        "Report readiness to systemd, and send its watchdog keep-alives [default: true]",
        |builder, text| Ok(builder.notify_systemd(switch(text)?)),
    ),
];

/// `shunt serve` neither opens connections nor lets them wait.
const ONLY_KEYS: &[Setting] = &[
    one(
        "backlog",
        "N",
        "Connections that may wait to be accepted",
        |builder, text| Ok(builder.backlog(count(text)?)),
    ),
    many(
        "source-addresses",
        "ADDR",
        "The addresses that outgoing connections take in turn",
        |builder| builder.settings.source_addresses.clear(),
        |builder, text| {
            let expected = "expected an address, as in 192.0.2.1 or 2001:db8::1";
            let address: IpAddr = text.parse().map_err(|_| expected)?;
            let earlier = builder.settings.source_addresses.clone();
            Ok(builder.source_addresses(earlier.into_iter().chain([address])))
        },
    ),
    one(
        "source-ports",
        "FIRST-LAST",
        "The ports that outgoing connections may use",
        |builder, text| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            match (first.trim().parse(), last.trim().parse()) {
                (Ok(first), Ok(last)) => Ok(builder.source_ports(first..=last)),
                _ if text == "auto" => Ok(with(builder, |it| it.settings.source_ports = None)),
                _ => Err("expected a range of ports, as in 40000-49999".into()),
            }
        },
    ),
];
