//! One setting as it was written, and where.

use std::path::PathBuf;
use std::{fmt, io};

#[derive(Clone, Debug)]
pub(crate) struct Given {
    pub(crate) key: String,
    pub(super) value: Value,
    pub(super) origin: Origin,
}

/// What is unfit for us is a mistake only if its key is not the application's.
#[derive(Clone, Debug)]
pub(super) enum Value {
    One(String),
    List(Vec<String>),
    Section,
    /// With the reason.
    Unusable(String),
}

#[derive(Clone, Debug)]
pub(super) enum Origin {
    Line(PathBuf, usize),
    Variable(String),
    Flag,
}

/// A key may have `_` for `-`.
pub(super) fn plain(key: &str) -> String {
    key.replace('_', "-")
}

pub(super) fn invalid(origin: &Origin, problem: &str) -> io::Error {
    let message = match origin {
        Origin::Line(path, line) => format!("{} line {line}: {problem}", path.display()),
        Origin::Variable(_) | Origin::Flag => problem.to_owned(),
    };
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

impl Given {
    pub(super) fn new(key: &str, value: Value, origin: Origin) -> Self {
        let key = plain(key);
        Self { key, value, origin }
    }

    pub(crate) fn one(&self) -> io::Result<&str> {
        let key = self.key.escape_debug();
        let problem = match &self.value {
            Value::One(text) => return Ok(text.trim()),
            Value::List(_) => &format!("{key} takes one value: remove the brackets"),
            Value::Section => &format!("there are no sections: remove [{key}] and keep its keys"),
            Value::Unusable(problem) => problem,
        };
        Err(invalid(&self.origin, problem))
    }

    /// The items of a list, which may also be written with commas in one string.
    pub(crate) fn many(&self) -> io::Result<Vec<&str>> {
        let items = match &self.value {
            Value::List(items) => items.iter().map(String::as_str).collect(),
            _ => vec![self.one()?],
        };
        let items = items.into_iter().flat_map(|item| item.split(','));
        Ok(items.map(str::trim).collect())
    }

    pub(crate) fn refuse(&self, value: &str, problem: &dyn fmt::Display) -> io::Error {
        let setting = match &self.origin {
            Origin::Line(..) => format!("{} = ", self.key),
            Origin::Variable(name) => format!("{name}="),
            Origin::Flag => format!("--{} ", self.key),
        };
        invalid(&self.origin, &format!("{setting}{value:?}: {problem}"))
    }
}
