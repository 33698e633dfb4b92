//! Internal to Shunt: what the tests in virtual machines share.

mod clients;
mod server;
mod waiting;

pub use clients::{HELLO, PORT, download, echo, greet, ping, serves, targets, wrk};
pub use server::{Server, Stats, with_shunt};
pub use waiting::{Outcome, PATIENCE, eventually};
