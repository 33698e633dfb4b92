//! `shunt doctor`: would `shunt serve` start with these settings, and could it do better?

use std::error::Error;
use std::io::{self, Write};

use shunt::internal::{Finding, Level, diagnose};

use crate::config::{Flags, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    let (interface, findings) = diagnose(Settings::load(&args.flags)?.builder()?)?;
    let ready = !findings.iter().any(Finding::is_failure);
    let mut out = io::stdout().lock();
    if args.json {
        let as_json = |finding: &Finding| {
            serde_json::json!({
                "check": finding.check,
                "level": level(finding).to_lowercase(),
                "message": finding.message,
                "fix": finding.fix,
            })
        };
        let report = serde_json::json!({
            "format_version": 1,
            "interface": interface,
            "ready": ready,
            "findings": Vec::from_iter(findings.iter().map(as_json)),
        });
        writeln!(out, "{report:#}")?;
    } else {
        findings
            .iter()
            .try_for_each(|finding| print(&mut out, finding))?;
    }
    match ready {
        true => Ok(()),
        false => Err(format!("{interface} is not ready: mend what failed, as is shown").into()),
    }
}

fn level(finding: &Finding) -> &'static str {
    match finding.level {
        Level::Ok => "ok",
        Level::Warn => "WARN",
        Level::Fail(_) => "FAIL",
    }
}

fn print(out: &mut impl Write, finding: &Finding) -> io::Result<()> {
    writeln!(
        out,
        "{:<5} {:<13} {}",
        level(finding),
        finding.check,
        finding.message
    )?;
    finding
        .fix
        .iter()
        .try_for_each(|fix| writeln!(out, "{:<19} $ {fix}", ""))
}
