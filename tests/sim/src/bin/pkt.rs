//! Runs packet scripts against the engine.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use shunt_sim::script::{self, Report, Settings, Verdict};

/// Runs scripts in packetdrill's language against Shunt's TCP, in virtual time.
///
/// Prints pass, fail or unsupported for each file, and succeeds only if all pass. Shell commands
/// in a script are reported and never run.
#[derive(Parser)]
#[command(name = "pkt", version)]
struct Args {
    /// Compare neither the advertised window nor its scale
    #[arg(long)]
    ignore_window: bool,
    /// Compare TCP options as a set, without their padding
    #[arg(long)]
    ignore_option_order: bool,
    /// Define a symbol for #ifdef, and replace it with VALUE wherever it appears
    #[arg(short = 'D', long, value_name = "NAME[=VALUE]")]
    define: Vec<String>,
    /// The scripts
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let definition = |text: &String| {
        let (name, value) = text.split_once('=').unwrap_or((text, ""));
        (name.into(), value.into())
    };
    let settings = Settings {
        ignore_window: args.ignore_window,
        ignore_option_order: args.ignore_option_order,
        defined: args.define.iter().map(definition).collect(),
    };
    let mut all_passed = true;
    for file in &args.files {
        all_passed &= match std::fs::read(file) {
            Ok(bytes) => {
                let report = script::run(&String::from_utf8_lossy(&bytes), &settings);
                print(file, &report).is_ok() && report.verdict == Verdict::Pass
            }
            Err(error) => {
                eprintln!(
                    "pkt: cannot read {}: {error}; name a script file",
                    file.display()
                );
                false
            }
        };
    }
    ExitCode::from(u8::from(!all_passed))
}

fn print(file: &Path, report: &Report) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    writeln!(out, "{}: {}", file.display(), report.verdict)?;
    report
        .notes
        .iter()
        .try_for_each(|note| writeln!(out, "    {note}"))
}
