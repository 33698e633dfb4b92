//! The settings of `shunt serve`. Flags and the keys of the TOML file both come from one table.

mod file;
mod flags;
mod key_file;
mod table;
pub mod values;

use std::error::Error;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use shunt::Builder;
use shunt_http::Limits;
use tracing::level_filters::LevelFilter;

pub use self::flags::Flags;
use self::table::{Arity, Setting};
use crate::logging::LogFormat;

/// What is wrong with a value, and what to write instead.
pub type Problem = Box<dyn Error + Send + Sync>;

/// Everything that `shunt serve` has been told.
pub struct Config {
    pub iface: String,
    pub builder: Builder,
    pub http: Limits,
    /// How long replies in progress may take to finish after a signal.
    pub shutdown_timeout: Duration,
    pub metrics: Option<SocketAddr>,
    pub log_format: LogFormat,
    pub log_level: LevelFilter,
}

/// One setting as the user gave it.
pub struct Given {
    setting: &'static Setting,
    values: Vec<String>,
    origin: Origin,
}

enum Origin {
    Flag,
    Line(PathBuf, usize),
}

impl Config {
    fn new(iface: &str) -> Self {
        Self {
            iface: iface.to_owned(),
            builder: Builder::new(iface),
            http: Limits::default(),
            shutdown_timeout: Duration::from_secs(30),
            metrics: None,
            log_format: LogFormat::Text,
            log_level: LevelFilter::INFO,
        }
    }

    /// Reads the file, if the flags name one, and lays the flags over it. Also returns the settings
    /// that are in force, as they were given.
    pub fn load(flags: Flags) -> Result<(Self, Vec<Given>), String> {
        let from_file = match &flags.file {
            Some(path) => file::read(path)?,
            None => Vec::new(),
        };
        Self::merge(from_file, flags.given)
    }

    fn merge(mut given: Vec<Given>, flags: Vec<Given>) -> Result<(Self, Vec<Given>), String> {
        // A mistake in the file is one even while a flag hides it.
        Self::new("").apply(&given)?;
        given.retain(|line| flags.iter().all(|flag| flag.name() != line.name()));
        given.extend(flags);

        let first = |name| given.iter().find(|one| one.name() == name)?.values.first();
        let mut config = Self::new(first("iface").map_or("", |name| name.trim()));
        config.apply(&given)?;
        for (name, example) in [("iface", "eth0"), ("listen", "8080")] {
            if first(name).is_none() {
                return Err(format!(
                    "{name} is not set: add `--{name} {example}`, or `{name} = \"{example}\"` in \
                     the file given with --config"
                ));
            }
        }
        Ok((config, given))
    }

    fn apply(&mut self, given: &[Given]) -> Result<(), String> {
        for one in given {
            for value in &one.values {
                (one.setting.apply)(self, value.trim())
                    .and_then(|()| Ok(self.builder.check()?))
                    .map_err(|problem| one.explain(value, &problem))?;
            }
        }
        Ok(())
    }

    /// Passes `value` to one of the builder's methods.
    fn stack<T>(&mut self, set: impl FnOnce(Builder, T) -> Builder, value: T) -> Applied {
        self.builder = set(self.builder.clone(), value);
        Ok(())
    }

    /// As [`stack`](Self::stack), for a setting where `None` leaves the choice to the library.
    fn stack_unless_auto<T>(
        &mut self,
        set: fn(Builder, T) -> Builder,
        value: Option<T>,
    ) -> Applied {
        value.map_or(Ok(()), |value| self.stack(set, value))
    }
}

type Applied = Result<(), Problem>;

impl Given {
    fn name(&self) -> &'static str {
        self.setting.name
    }

    fn explain(&self, value: &str, problem: &Problem) -> String {
        let name = self.name();
        match &self.origin {
            Origin::Flag => format!("--{name} {value:?}: {problem}"),
            Origin::Line(path, line) => {
                format!(
                    "{} line {line}: {name} = {value:?}: {problem}",
                    path.display()
                )
            }
        }
    }
}

/// As a line of the file.
impl fmt::Display for Given {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values: Vec<_> = self.values.iter().map(|value| value.trim()).collect();
        match (self.setting.arity, values.as_slice()) {
            (Arity::One | Arity::Switch, [value]) => {
                write!(formatter, "{} = {value:?}", self.name())
            }
            _ => write!(formatter, "{} = {values:?}", self.name()),
        }
    }
}

#[cfg(test)]
mod tests;
