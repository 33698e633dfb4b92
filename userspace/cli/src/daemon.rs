//! `shunt daemon`: a stack that other processes attach to.

use std::error::Error;
use std::io::{self, Write};
use std::time::Duration;

use shunt::{Builder, Config};
use shunt_runtime::DaemonSettings;

#[derive(clap::Args)]
pub struct DaemonArgs {
    /// The interface to serve on
    #[arg(long, value_name = "IF")]
    iface: String,

    /// A group whose members may attach
    #[arg(long, value_name = "NAME")]
    group: Option<String>,

    /// Take over from the daemon that runs on the interface
    #[arg(long)]
    replace: bool,
}

pub fn run(args: &DaemonArgs) -> Result<(), Box<dyn Error>> {
    let builder = Builder::new(&args.iface).configure(&Config::from_env())?;
    let builder = builder
        .replace(args.replace)
        .stop_on_signals(Duration::from_secs(10));
    let settings = DaemonSettings {
        group: args.group.clone(),
        ..DaemonSettings::default()
    };
    let stack = shunt::internal::start_daemon(builder, settings)?;
    if stack.wait_until_ready() {
        writeln!(io::stdout(), "ready: a daemon on {}", stack.interface())?;
    }
    Ok(stack.wait()?)
}
