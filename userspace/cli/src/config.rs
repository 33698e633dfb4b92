//! The settings of `shunt serve` and `shunt doctor`: the library's, and the responder's and the log's.

mod flags;

use std::io;
use std::time::Duration;

use shunt::Builder;
use shunt::internal::{Problem, choice, duration, settings_of};
use shunt_http::Limits;
use tracing::level_filters::LevelFilter;

pub use self::flags::Flags;
use crate::logging::LogFormat;

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);

/// Everything that the file, the environment and the flags say.
pub struct Settings {
    pub given: shunt::Config,
    pub http: Limits,
    pub log_level: LevelFilter,
}

impl Settings {
    /// Checks the command's own settings. [`builder`](Self::builder) checks the library's.
    pub fn load(flags: &Flags) -> io::Result<Self> {
        Self::new(flags.config()?)
    }

    pub fn new(mut given: shunt::Config) -> io::Result<Self> {
        let mut http = Limits::default();
        for (key, limit) in [
            ("header-timeout", &mut http.head),
            ("idle-timeout", &mut http.idle),
            ("stall-timeout", &mut http.stall),
            ("linger-timeout", &mut http.linger),
        ] {
            *limit = given.get(key, timeout)?.unwrap_or(*limit);
        }
        log_format(&mut given)?;
        let levels = [
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
            ("debug", LevelFilter::DEBUG),
        ];
        let log_level = given.get("log-level", |text| choice(text, &levels))?;
        Ok(Self {
            given,
            http,
            log_level: log_level.unwrap_or(LevelFilter::INFO),
        })
    }

    /// The stack that `shunt serve` would start. It has an interface, but perhaps no listener.
    pub fn builder(&self) -> io::Result<Builder> {
        let builder = Builder::new("")
            .stop_on_signals(SHUTDOWN_TIMEOUT)
            .notify_systemd(true)
            .configure(&self.given)?;
        match settings_of(&builder).interface.is_empty() {
            true => Err(not_set("iface", "eth0")),
            false => Ok(builder),
        }
    }

    /// As [`builder`](Self::builder), with a listener.
    pub fn listening_builder(&self) -> io::Result<Builder> {
        let builder = self.builder()?;
        match settings_of(&builder).listen.is_empty() {
            true => Err(not_set("listen", "8080")),
            false => Ok(builder),
        }
    }
}

/// It is read before the other settings, since it is the format of their errors.
pub fn log_format(given: &mut shunt::Config) -> io::Result<LogFormat> {
    let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    let format = given.get("log-format", |text| choice(text, &formats))?;
    Ok(format.unwrap_or(LogFormat::Text))
}

fn not_set(name: &str, example: &str) -> io::Error {
    io::Error::other(format!(
        "{name} is not set: add `--{name} {example}`, or `{name} = \"{example}\"` in the file \
         given with --config"
    ))
}

/// A duration for which zero would end every connection at once.
fn timeout(text: &str) -> Result<Duration, Problem> {
    let timeout = duration(text)?;
    if timeout < Duration::from_millis(1) {
        return Err("that leaves clients no time: use 1ms or more".into());
    }
    Ok(timeout)
}

#[cfg(test)]
mod tests;
