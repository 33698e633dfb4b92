//! Internal to Shunt: `shunt-bench load`, an HTTP load generator on the public API of `shunt`.

// These macros panic once the reader of a pipe has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod address;
mod args;
mod client;
mod utilization;
mod generator;
mod html;
mod mix;
mod plan;
mod report;
pub mod request;
pub mod request_file;
pub mod response;
mod run;
mod schedule;
mod session;
mod sweep;
mod counters;
mod tls;
pub mod units;
mod url;

pub use self::args::Args;
pub use self::plan::Plan;
pub use self::report::Report;
pub use self::request::request;
pub use self::run::run;
pub use self::session::Session;
pub use self::url::Url;
