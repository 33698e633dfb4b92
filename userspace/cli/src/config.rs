//! The settings of `serve`, `daemon` and `doctor`: the library's, and the command's own.

mod daemon;
mod flags;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use shunt::Builder;
use shunt::internal::{Problem, choice, duration, for_daemon, settings_of, size};
use shunt_http::{Limits, MIN_CACHE_BYTES};
use shunt_runtime::DaemonSettings;
use tracing::level_filters::LevelFilter;

pub use self::flags::{DaemonFlags, Flags};
use crate::files::Folder;
use crate::logging::LogFormat;

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);
const FILE_CACHE_BYTES: usize = 64 << 20;

/// Which command the settings are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Serve,
    Daemon,
}

impl Role {
    pub fn command(self) -> &'static str {
        match self {
            Self::Serve => "shunt serve",
            Self::Daemon => "shunt daemon",
        }
    }
}

/// Everything that the file, the environment and the flags say.
pub struct Settings {
    pub given: shunt::Config,
    role: Role,
    pub daemon: DaemonSettings,
    pub http: Limits,
    pub root: Option<PathBuf>,
    pub file_cache_bytes: usize,
    pub log_level: LevelFilter,
}

impl Settings {
    /// Checks the command's own settings. [`builder`](Self::builder) checks the library's.
    pub fn new(mut given: shunt::Config, role: Role) -> io::Result<Self> {
        let daemon = match role {
            Role::Serve => DaemonSettings::default(),
            Role::Daemon => daemon::read(&mut given)?,
        };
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
        let root = given.get("root", root)?;
        let file_cache_bytes = given.get("file-cache-bytes", cache_size)?;
        let levels = [
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
            ("debug", LevelFilter::DEBUG),
        ];
        let log_level = given.get("log-level", |text| choice(text, &levels))?;
        Ok(Self {
            given,
            role,
            daemon,
            http,
            root,
            file_cache_bytes: file_cache_bytes.unwrap_or(FILE_CACHE_BYTES),
            log_level: log_level.unwrap_or(LevelFilter::INFO),
        })
    }

    /// The folder to serve, if one is set. It is an error if the server could not enter it.
    pub fn folder(&self) -> io::Result<Option<Folder>> {
        let Some(root) = &self.root else {
            return Ok(None);
        };
        let user = self.given.clone().get("user", str::parse::<String>)?;
        Folder::new(root, user.as_deref()).map(Some)
    }

    /// The stack that the command would start. It has an interface, but perhaps no listener.
    pub fn builder(&self) -> io::Result<Builder> {
        let builder = Builder::new("")
            .stop_on_signals(SHUTDOWN_TIMEOUT)
            .notify_systemd(true);
        let builder = match self.role {
            Role::Serve => builder,
            Role::Daemon => for_daemon(builder),
        };
        let builder = builder.configure(&self.given)?;
        let settings = settings_of(&builder);
        if self.role == Role::Daemon && !settings.listen.is_empty() {
            return Err(io::Error::other(daemon::NO_PORTS));
        }
        match settings.interface.is_empty() {
            true => Err(not_set("iface", "eth0")),
            false => Ok(builder),
        }
    }

    /// Whether the command needs a listener that it has not been given.
    pub fn lacks_listener(&self, builder: &Builder) -> bool {
        self.role == Role::Serve && settings_of(builder).listen.is_empty()
    }

    /// As [`builder`](Self::builder), with all that a start needs.
    pub fn complete_builder(&self) -> io::Result<Builder> {
        let builder = self.builder()?;
        match self.lacks_listener(&builder) {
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

/// An empty value would mean the current folder, which an unset shell variable must not publish.
fn root(text: &str) -> Result<PathBuf, Problem> {
    match text {
        "" => Err("expected a folder, such as /srv/www or .".into()),
        _ => Ok(text.into()),
    }
}

fn cache_size(text: &str) -> Result<usize, Problem> {
    let bytes: usize = size(text)?;
    if bytes < MIN_CACHE_BYTES {
        return Err(format!(
            "that is too small: use {}MiB or more",
            MIN_CACHE_BYTES >> 20
        )
        .into());
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests;
