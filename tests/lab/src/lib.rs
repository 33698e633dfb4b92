//! Internal to Shunt: what the tests in virtual machines share.

mod clients;
mod faults;
mod server;
mod waiting;

pub use clients::{HELLO, PORT, download, download_from, echo, greet, ping, serves, targets, wrk};
pub use faults::{Fault, inject};
pub use server::{Server, Stats, refusal, with_shunt};
pub use waiting::{Outcome, TIMEOUT, eventually};
