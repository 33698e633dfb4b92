//! Logs go to standard error, one event a line.

use std::error::Error;
use std::io::{self, Write};
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// Writes the error that ends the program, as JSON if that is what a collector expects.
pub fn report(error: &dyn Error) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{error}"),
        _ => drop(writeln!(io::stderr(), "error: {error}")),
    }
}

pub fn start(format: LogFormat, level: LevelFilter) {
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .with_max_level(level)
        .with_target(false);
    match FORMAT.get_or_init(|| format) {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}
