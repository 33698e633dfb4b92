//! What a check of the host found. `doctor` prints them all, and a start refuses with the first failure.

use std::fmt;
use std::io::{self, ErrorKind};

use crate::links::Link;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Ok,
    /// The server runs, but not as well as it could.
    Warn,
    /// The server does not start.
    Fail(ErrorKind),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub message: String,
    /// A command that mends it.
    pub fix: Option<String>,
}

pub(crate) fn ok(message: impl Into<String>) -> Finding {
    Finding {
        check: "",
        level: Level::Ok,
        message: message.into(),
        fix: None,
    }
}

pub(crate) fn warn(message: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding {
        level: Level::Warn,
        fix: Some(fix.into()),
        ..ok(message)
    }
}

pub(crate) fn fail(kind: ErrorKind, message: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding {
        level: Level::Fail(kind),
        ..warn(message, fix)
    }
}

/// The remedy for what a setting mends.
pub(crate) fn serve_with(interface: &Link, flags: &str) -> String {
    let command = format!(
        "sudo shunt serve --iface {} --listen 8080 {flags}",
        interface.quoted()
    );
    command.trim_end().to_owned()
}

impl Finding {
    /// For a step that can only be tried. Its error already names the remedy.
    pub fn of_attempt(check: &'static str, outcome: io::Result<impl Into<String>>) -> Self {
        let finding = outcome.map_or_else(
            |error| Self {
                level: Level::Fail(error.kind()),
                ..ok(error.to_string())
            },
            ok,
        );
        finding.named(check)
    }

    pub(crate) fn named(self, check: &'static str) -> Self {
        Self { check, ..self }
    }

    pub fn is_failure(&self) -> bool {
        self.level > Level::Warn
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)?;
        self.fix
            .iter()
            .try_for_each(|fix| write!(formatter, ": run `{fix}`"))
    }
}

impl From<Finding> for io::Error {
    fn from(finding: Finding) -> Self {
        match finding.level {
            Level::Fail(kind) => Self::new(kind, finding.to_string()),
            _ => Self::other(finding.to_string()),
        }
    }
}
