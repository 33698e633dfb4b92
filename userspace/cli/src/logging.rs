//! Logs go to standard error, one event a line.

use std::error::Error;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, panic, thread};

use tracing::level_filters::LevelFilter;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

static IS_JSON: AtomicBool = AtomicBool::new(false);

pub fn set_format(format: LogFormat) {
    IS_JSON.store(format == LogFormat::Json, Relaxed);
}

/// Takes the format from the raw arguments and the environment, for errors that come before the
/// settings can be read: a wrong flag, or a file that is missing or is not TOML.
pub fn guess_format() {
    let words = Vec::from_iter(env::args_os().map(|word| word.to_string_lossy().into_owned()));
    let of_flag = words.windows(2).rev().find_map(|pair| match &*pair[0] {
        "--log-format" => Some(&*pair[1]),
        _ => pair[1].strip_prefix("--log-format="),
    });
    let of_variable = env::var("SHUNT_LOG_FORMAT").ok();
    let serves = words
        .get(1)
        .is_some_and(|command| command == "serve" || command == "daemon")
        && words.iter().all(|word| word != "--check");
    IS_JSON.store(
        serves && of_flag.or(of_variable.as_deref()) == Some("json"),
        Relaxed,
    );
}

/// Writes the error that ends the program, as JSON if that is what a collector expects.
pub fn report(error: &dyn Error) {
    if IS_JSON.load(Relaxed) {
        start(LevelFilter::ERROR);
        return tracing::error!("{error}");
    }
    let _ = writeln!(io::stderr(), "error: {error}");
}

/// Ends the program over a mistake in its arguments, or with the help that they ask for.
pub fn exit_with_usage(error: &clap::Error) -> ! {
    if !IS_JSON.load(Relaxed) || !error.use_stderr() {
        error.exit();
    }
    report(error);
    std::process::exit(error.exit_code())
}

/// Only the first call has an effect.
pub fn start(level: LevelFilter) {
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .with_max_level(level)
        .with_target(false);
    if !IS_JSON.load(Relaxed) {
        drop(logs.try_init());
    } else if logs.json().flatten_event(true).try_init().is_ok() {
        panic::set_hook(Box::new(|panic| {
            tracing::error!(thread = thread::current().name(), "{panic}");
        }));
    }
}
