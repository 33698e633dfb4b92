//! What a client can ask for.

use serde::{Deserialize, Serialize};

use super::connections::Filter;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Answered with a `Snapshot`.
    Stats,
    /// Answered with `RoundTrips`, or `None` if there is no connection.
    RoundTrips,
    /// Answered with lists of `ConnectionInfo`, and then `None`.
    Connections(Filter),
    /// Answered with `Captured` records, until the client shuts its side.
    Capture { port: Option<u16> },
}
