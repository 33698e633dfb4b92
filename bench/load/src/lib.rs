//! Internal to Shunt: `shunt-bench load`, a load generator on the public API of `shunt`, and the
//! `merge` and `diff` commands for its reports.
//!
//! [`Args`] make a [`Plan`]. A [`Session`] runs a generator on each worker, and turns their
//! counters into a [`Report`]. The protocols, in [`response`], [`http2`] and [`tcp`], do no I/O.

// These macros panic once the reader of a pipe has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod address;
mod args;
mod client;
mod counters;
mod diff;
mod distribution;
mod expectation;
mod generator;
pub mod hpack;
mod html;
pub mod http2;
mod memory;
mod merge;
pub mod mix;
pub mod needle;
mod output;
mod plan;
mod report;
pub mod request;
pub mod request_file;
pub mod response;
mod results;
mod run;
mod schedule;
mod session;
mod sweep;
mod table;
pub mod tcp;
mod text;
mod tls;
pub mod units;
mod url;
mod utilization;

pub use self::args::Args;
pub use self::counters::Failure;
pub use self::diff::{Diff, DiffArgs, diff};
pub use self::expectation::StatusSet;
pub use self::html::escape;
pub use self::merge::{MergeArgs, merge};
pub use self::output::{OutputFile, print};
pub use self::plan::Plan;
pub use self::report::Report;
pub use self::request::request;
pub use self::results::Results;
pub use self::run::run;
pub use self::session::Session;
pub use self::url::Url;
