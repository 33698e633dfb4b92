//! What a client can ask for.

use serde::{Deserialize, Serialize};

use super::connections::Filter;
use super::lists::{ListChange, ListName};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    /// Answered with a `Snapshot`.
    Stats,
    /// Answered with `RoundTrips`, or `None` if there is no connection.
    RoundTrips,
    /// Answered with lists of `ConnectionInfo`, and then `None`.
    Connections(Filter),
    /// Answered with a list of `ClientUsage`, from a sample of the connections.
    HeaviestClients,
    /// Answered with lists of `ListedPrefix`, and then `None`.
    ListEntries(ListName),
    /// Once this is granted, the client sends a line with an array of prefixes. That is answered
    /// with the number of entries added or removed, or with `None` during a hot restart.
    ChangeList(ListChange),
    /// Answered with `Captured` records, until the client shuts its side.
    Capture { port: Option<u16> },
}
