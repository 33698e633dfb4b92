//! The `--name=value` lines at the head of a script.

use std::str::FromStr;

use shunt_tcp::{Config, EcnMode, SynCookies};

use super::syntax::Script;
use super::{Located, Problem};

pub(super) struct Setup {
    pub config: Config,
    pub mtu: u16,
    pub ipv6: bool,
    /// How far an event may be from its time, in microseconds.
    pub tolerance: u64,
    /// The same, as a share of the wait for it, where that is more.
    pub tolerance_percent: f64,
    /// Microseconds in a timestamp tick. Zero leaves timestamp values unchecked.
    pub timestamp_tick: u64,
    /// Whether one expected segment must be one segment on the wire.
    pub strict_segments: bool,
}

impl Setup {
    /// The defaults are those of the Linux host that packetdrill's scripts are written for: it
    /// does not pace, and has a window scale of 8.
    pub(super) fn of(script: &Script) -> Result<Self, Located> {
        let mut setup = Self {
            config: Config {
                pacing: false,
                unpaced_bytes: 0,
                max_receive_buffer: 15 << 20,
                ..Config::default()
            },
            mtu: 1500,
            ipv6: false,
            tolerance: 4000,
            tolerance_percent: 0.5,
            timestamp_tick: 0,
            strict_segments: false,
        };
        for (line, name, value) in &script.options {
            let unknown = || Problem::Unsupported(format!("the option `--{name}={value}`"));
            setup
                .apply(name, value)
                .ok_or_else(|| unknown().at(*line))?;
        }
        Ok(setup)
    }

    fn apply(&mut self, name: &str, value: &str) -> Option<()> {
        let micros = || u32::from_str(value).ok().map(u64::from);
        match (name, value) {
            ("ip_version", "ipv4" | "ipv6") => self.ipv6 = value == "ipv6",
            ("mtu", _) => self.mtu = value.parse().ok().filter(|&mtu| mtu >= 576)?,
            ("tolerance_usecs", _) => self.tolerance = micros()?,
            ("tolerance_percent", _) => self.tolerance_percent = value.parse().ok()?,
            ("tcp_ts_tick_usecs", _) => self.timestamp_tick = micros()?,
            ("strict_segments", "") => self.strict_segments = true,
            // Echoes are always scaled, and no packet line shows an address.
            ("tcp_ts_ecr_scaled" | "local_ip" | "remote_ip" | "gateway_ip" | "netmask_ip", _) => {}
            // Shunt's own, in place of the sysctl commands that are not run.
            ("ecn", "off") => self.config.ecn = EcnMode::Off,
            ("ecn", "request") => self.config.ecn = EcnMode::Request,
            ("syn_cookies", "always") => self.config.syn_cookies = SynCookies::Always,
            ("pacing", "") => self.config.pacing = true,
            _ => return None,
        }
        Some(())
    }
}
