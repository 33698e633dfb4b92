//! `shunt doctor`: would `shunt serve` or `shunt daemon` start with these settings, and could it do better?

use std::error::Error;
use std::io::{self, Write};

use shunt::internal::settings_of;
use shunt_host::{Finding, Fix, Level};

use crate::config::{Flags, Role, Settings};

#[derive(clap::Args)]
pub struct DoctorArgs {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,

    /// Check for `shunt daemon`, and not for `shunt serve`
    #[arg(long)]
    daemon: bool,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: &DoctorArgs) -> Result<(), Box<dyn Error>> {
    let role = if args.daemon {
        Role::Daemon
    } else {
        Role::Serve
    };
    let settings = Settings::new(args.flags.config()?, role)?;
    let (builder, root) = (settings.builder()?, check_root(&settings));
    let missing = (settings.lacks_listener(&builder)).then_some(("listen", "8080"));
    let settings = settings_of(&builder).clone();
    let (interface, mut findings) = shunt_runtime::diagnose(settings)?;
    findings.extend(root);
    let command = |finding: &Finding| {
        Some(as_command(
            finding.fix.as_ref()?,
            &args.flags,
            role,
            missing,
        ))
    };
    let ready = !findings.iter().any(Finding::is_failure);
    let mut out = io::stdout().lock();
    if args.json {
        let as_json = |finding: &Finding| {
            serde_json::json!({
                "check": finding.check,
                "level": level(finding).to_lowercase(),
                "message": finding.message,
                "fix": command(finding),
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
            .try_for_each(|finding| print(&mut out, finding, command(finding)))?;
    }
    match ready {
        true => Ok(()),
        false => Err(format!("{interface} is not ready: fix what failed, as shown above").into()),
    }
}

fn check_root(settings: &Settings) -> Option<Finding> {
    let root = settings.root.as_ref()?;
    let (level, message) = match settings.folder() {
        Ok(_) => (Level::Ok, format!("the server can enter {root:?}")),
        Err(error) => (Level::Fail(error.kind()), error.to_string()),
    };
    Some(Finding {
        check: "root",
        level,
        message,
        fix: None,
    })
}

fn as_command(fix: &Fix, flags: &Flags, role: Role, missing: Option<(&str, &str)>) -> String {
    let mut changes = Vec::from_iter(missing);
    match fix {
        Fix::Command(command) => return command.clone(),
        Fix::Setting(name, value) => changes.push((name, value)),
        Fix::Sudo => {}
    }
    flags.command_line(role.command(), &changes)
}

fn level(finding: &Finding) -> &'static str {
    match finding.level {
        Level::Ok => "ok",
        Level::Warn => "WARN",
        Level::Fail(_) => "FAIL",
    }
}

fn print(out: &mut impl Write, finding: &Finding, fix: Option<String>) -> io::Result<()> {
    writeln!(
        out,
        "{:<5} {:<13} {}",
        level(finding),
        finding.check,
        finding.message
    )?;
    fix.iter()
        .try_for_each(|fix| writeln!(out, "{:<19} $ {fix}", ""))
}
