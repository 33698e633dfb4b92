//! What `shunt allow` and `shunt deny` ask, and are told.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ListName {
    Allow,
    Deny,
}

impl fmt::Display for ListName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ListChange {
    pub list: ListName,
    pub action: ListAction,
    /// Permits a change to what happens to every source that is on neither list.
    pub force: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ListAction {
    Add { lifetime: Option<Duration> },
    Remove { ignore_missing: bool },
}

/// As JSON, this is an entry in the output of `shunt deny list --json`.
#[derive(Serialize, Deserialize)]
pub struct ListedPrefix {
    pub prefix: String,
    /// It is in the server's settings, and so does not expire.
    pub configured: bool,
    pub expires_in_ms: Option<u64>,
}
