//! `shunt serve`: the HTTP responder on a real interface.

mod background;
mod reload;
mod service;

use std::error::Error;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use shunt::Stack;
use shunt::internal::lines_in_force;

use self::background::{DETACHED, Invocation, release_output};
use self::reload::Reloader;
use crate::config::{Flags, Settings, log_format};
use crate::logging;

/// The line that says we are ready names no more addresses than this.
const ADDRESSES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct ServeArgs {
    /// Check the settings, print those that are set, and exit
    #[arg(long)]
    check: bool,

    /// Return once the server is ready, and leave it running as a daemon
    #[arg(long, conflicts_with = "check")]
    background: bool,

    /// For `shunt-bench compare`: serve the rings in this file in place of the queues
    #[arg(long, hide = true, conflicts_with = "background")]
    memory_link: Option<PathBuf>,

    /// Set for the process that --background starts
    #[arg(long, hide = true)]
    detached: bool,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: &ServeArgs) -> Result<(), Box<dyn Error>> {
    let mut given = args.flags.config()?;
    // A check is read by a person, whatever format the server's logs are to have.
    if !args.check {
        logging::set_format(log_format(&mut given)?);
    }
    let settings = Settings::new(given)?;
    logging::start(settings.log_level);
    let builder = settings.listening_builder()?;
    if args.check {
        let lines = lines_in_force(&settings.given)?.join("\n");
        return Ok(writeln!(
            io::stdout(),
            "# These settings are valid.\n{lines}"
        )?);
    }
    if args.background {
        return Ok(writeln!(
            io::stdout(),
            "{}",
            Invocation::current()?.start(DETACHED)?
        )?);
    }
    let files = settings.folder()?.map(|it| (it, settings.file_cache_bytes));
    let reloader = Reloader::catch(&builder)?;
    let stack = service::start(builder, settings.http, files)?;
    if stack.wait_until_ready() {
        if let Some(path) = &args.memory_link {
            // SAFETY: whoever starts a privileged server with this flag vouches for the file.
            unsafe { shunt_runtime::use_memory_link(shunt::internal::runtime_of(&stack), path) }?;
        }
        // Nobody reading our output is no reason to stop serving.
        let _ = writeln!(io::stdout(), "{}", ready_line(&stack));
        if args.detached
            && let Err(error) = release_output()
        {
            tracing::warn!(%error, "the terminal stays open");
        }
    }
    reloader.spawn(Arc::clone(&stack))?;
    stack.wait()?;
    tracing::info!("stopped");
    Ok(())
}

/// In a URL, the `%` before a zone is itself escaped (RFC 6874 §2).
fn url(address: SocketAddr, interface: &str) -> String {
    match address {
        SocketAddr::V6(v6) if v6.scope_id() != 0 => {
            format!("http://[{}%25{interface}]:{}", v6.ip(), v6.port())
        }
        _ => format!("http://{address}"),
    }
}

fn ready_line(stack: &Stack) -> String {
    let addresses = stack.local_addrs();
    let mut urls: Vec<_> = addresses
        .iter()
        .take(ADDRESSES_SHOWN)
        .map(|address| url(*address, stack.interface()))
        .collect();
    match addresses.len() - urls.len() {
        0 if urls.is_empty() => urls.push("no address yet".to_owned()),
        0 => {}
        more => urls.push(format!("and {more} more")),
    }
    let cpus: Vec<_> = stack.cpus().iter().map(usize::to_string).collect();
    let plural = if cpus.len() == 1 { "" } else { "s" };
    format!(
        "ready: {} on {}, {} XDP, {} mode, {} worker{plural} on CPU{plural} {}",
        urls.join(" "),
        stack.interface(),
        stack.attach_mode(),
        stack.copy_mode(),
        cpus.len(),
        cpus.join(","),
    )
}
