//! Runs scripts in packetdrill's language against the engine, in virtual time.

mod calls;
mod code;
mod parse;
mod peer;
mod preprocess;
mod runner;
mod scanner;
mod segment;
mod setup;
mod socket_options;
mod sockets;
mod syntax;
mod tcp_info;
mod transfers;

use std::fmt;

/// How to read a script, and how closely the engine must follow it.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Compare neither the advertised window nor its scale.
    pub ignore_window: bool,
    /// Compare options as a set, without their padding.
    pub ignore_option_order: bool,
    /// Symbols for `#ifdef`, with the text that replaces each, if any.
    pub defined: Vec<(String, String)>,
}

/// What came of a script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    /// The engine departed from the script.
    Fail {
        line: usize,
        difference: String,
    },
    /// Some of the script could not be run or checked.
    Unsupported {
        line: usize,
        reason: String,
    },
}

/// A verdict, and what else the reader should know.
#[derive(Clone, Debug)]
pub struct Report {
    pub verdict: Verdict,
    /// Shell commands, which are never run, and segments left over at the end.
    pub notes: Vec<String>,
}

/// Runs the script in `text`.
pub fn run(text: &str, settings: &Settings) -> Report {
    let mut notes = Vec::new();
    let outcome = preprocess::preprocess(text, &settings.defined)
        .and_then(|text| parse::parse(&text))
        .and_then(|script| runner::run(&script, settings, &mut notes));
    let verdict = match outcome {
        Ok(()) => Verdict::Pass,
        Err(Located { line, problem }) => match problem {
            Problem::Failed(difference) => Verdict::Fail { line, difference },
            Problem::Unsupported(reason) => Verdict::Unsupported { line, reason },
        },
    };
    Report { verdict, notes }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pass => f.write_str("pass"),
            Self::Fail { line, difference } => write!(f, "fail: line {line}: {difference}"),
            Self::Unsupported { line, reason } => write!(f, "unsupported: line {line}: {reason}"),
        }
    }
}

enum Problem {
    Failed(String),
    Unsupported(String),
}

struct Located {
    line: usize,
    problem: Problem,
}

impl Problem {
    fn at(self, line: usize) -> Located {
        Located {
            line,
            problem: self,
        }
    }
}
