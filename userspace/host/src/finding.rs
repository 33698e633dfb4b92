//! What a check of the host found. `doctor` prints them all, and a start refuses with the first failure.

use std::fmt;
use std::io::{self, ErrorKind};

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
    pub fix: Option<Fix>,
}

/// What fixes a finding. Only `shunt doctor` knows the command that starts the program again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fix {
    Command(String),
    /// A name and a value.
    Setting(&'static str, String),
    Sudo,
}

impl<T: Into<String>> From<T> for Fix {
    fn from(command: T) -> Self {
        Self::Command(command.into())
    }
}

impl fmt::Display for Fix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Command(command) => write!(out, "run `{command}`"),
            Self::Setting(name, value) => {
                write!(
                    out,
                    "start with the setting `--{name} {}`",
                    shell_word(value)
                )
            }
            Self::Sudo => out.write_str("start it with sudo, or grant them"),
        }
    }
}

/// `text` as one word of a command that can be pasted into a shell.
pub fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "._-,/:".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

pub(crate) fn ok(message: impl Into<String>) -> Finding {
    Finding {
        check: "",
        level: Level::Ok,
        message: message.into(),
        fix: None,
    }
}

pub(crate) fn warn(message: impl Into<String>, fix: impl Into<Fix>) -> Finding {
    Finding {
        level: Level::Warn,
        fix: Some(fix.into()),
        ..ok(message)
    }
}

pub(crate) fn fail(kind: ErrorKind, message: impl Into<String>, fix: impl Into<Fix>) -> Finding {
    Finding {
        level: Level::Fail(kind),
        ..warn(message, fix)
    }
}

pub(crate) fn setting(name: &'static str, value: impl Into<String>) -> Fix {
    Fix::Setting(name, value.into())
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
            .try_for_each(|fix| write!(formatter, ": {fix}"))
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
