//! `shunt doctor`: is this machine ready to serve on an interface? It changes nothing.

mod drivers;
mod facts;
mod host;
mod interface;

use std::error::Error;
use std::io::{self, Write};

use serde::Serialize;

use self::facts::Facts;

#[derive(clap::Args)]
pub struct Args {
    /// The interface that you mean to serve on
    #[arg(long, value_name = "IF")]
    iface: String,

    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// The server runs, but not as well as it could.
    Warn,
    /// The server does not start, or misses traffic.
    Fail,
}

/// What one check found. Anything but `Ok` comes with the command that mends it.
#[derive(Debug, Serialize)]
struct Verdict {
    level: Level,
    message: String,
    fix: Option<String>,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    #[serde(flatten)]
    verdict: Verdict,
}

fn ok(message: impl Into<String>) -> Verdict {
    Verdict {
        level: Level::Ok,
        message: message.into(),
        fix: None,
    }
}

fn warn(message: impl Into<String>, fix: impl Into<String>) -> Verdict {
    Verdict {
        level: Level::Warn,
        fix: Some(fix.into()),
        ..ok(message)
    }
}

fn fail(message: impl Into<String>, fix: impl Into<String>) -> Verdict {
    Verdict {
        level: Level::Fail,
        ..warn(message, fix)
    }
}

type Check = fn(&Facts) -> Verdict;

const CHECKS: [(&str, Check); 14] = [
    ("kernel", host::kernel),
    ("privileges", host::privileges),
    ("memlock", host::memlock),
    ("link", interface::link),
    ("native-xdp", interface::native_xdp),
    ("zero-copy", interface::zero_copy),
    ("queues", interface::queues),
    ("irqs", host::interrupts),
    ("numa", host::numa),
    ("mtu", interface::mtu),
    ("lro", interface::lro),
    ("vlan-offload", interface::vlan_offload),
    ("bond", interface::bond),
    ("xdp-program", interface::xdp_program),
];

fn examine(facts: &Facts) -> [Finding; CHECKS.len()] {
    CHECKS.map(|(check, judge)| Finding {
        check,
        verdict: judge(facts),
    })
}

pub fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    let findings = examine(&Facts::gather(&args.iface)?);
    let failed = findings
        .iter()
        .filter(|finding| finding.verdict.level == Level::Fail)
        .count();
    let mut out = io::stdout().lock();
    if args.json {
        let report = serde_json::json!({
            "format_version": 1,
            "interface": args.iface,
            "ready": failed == 0,
            "findings": findings,
        });
        writeln!(out, "{report:#}")?;
    } else {
        findings
            .iter()
            .try_for_each(|finding| print(&mut out, finding))?;
    }
    match failed {
        0 => Ok(()),
        _ => Err(format!(
            "{} is not ready: mend what failed, with the commands shown",
            args.iface
        )
        .into()),
    }
}

fn print(out: &mut impl Write, Finding { check, verdict }: &Finding) -> io::Result<()> {
    let level = match verdict.level {
        Level::Ok => "ok",
        Level::Warn => "WARN",
        Level::Fail => "FAIL",
    };
    writeln!(out, "{level:<5} {check:<13} {}", verdict.message)?;
    verdict
        .fix
        .iter()
        .try_for_each(|fix| writeln!(out, "{:<19} $ {fix}", ""))
}

#[cfg(test)]
mod tests;
