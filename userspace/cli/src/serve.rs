//! `shunt serve`: the HTTP responder on a real interface.

mod service;

use std::error::Error;
use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use shunt::Stack;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::service::HttpService;
use crate::config::{Config, Flags};
use crate::logging;

/// The line that says we are ready names no more addresses than this.
const ADDRESSES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// Check the settings, print those that are set, and exit
    #[arg(long)]
    check: bool,

    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let (config, given) = Config::load(args.flags)?;
    if args.check {
        let mut out = io::stdout();
        writeln!(out, "# These settings are valid.")?;
        return Ok(given.iter().try_for_each(|one| writeln!(out, "{one}"))?);
    }
    logging::start(config.log_format, config.log_level);
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let signal_watch = signals.handle();
    let (interface, limits) = (config.iface, config.http);
    let stack = config
        .builder
        .start(move |worker| HttpService::new(limits, worker.now()))?;
    // Nobody reading our output is no reason to stop serving.
    let _ = writeln!(io::stdout(), "{}", ready_line(&interface, &stack));

    thread::scope(|scope| {
        scope.spawn(|| {
            // A second signal does not wait for replies in progress.
            for (_, grace) in signals
                .forever()
                .zip([config.shutdown_timeout, Duration::ZERO])
            {
                stack.shutdown(grace);
            }
        });
        let outcome = stack.wait();
        signal_watch.close();
        Ok(outcome?)
    })
}

fn ready_line(interface: &str, stack: &Stack) -> String {
    let addresses = stack.local_addrs();
    let mut urls: Vec<_> = addresses
        .iter()
        .take(ADDRESSES_SHOWN)
        .map(|address| format!("http://{address}"))
        .collect();
    match addresses.len() - urls.len() {
        0 if urls.is_empty() => urls.push("no address yet".to_owned()),
        0 => {}
        more => urls.push(format!("and {more} more")),
    }
    let cpus: Vec<_> = stack.cpus().iter().map(usize::to_string).collect();
    let plural = if cpus.len() == 1 { "" } else { "s" };
    format!(
        "ready: {} on {interface}, {} XDP, {} mode, {} worker{plural} on CPU{plural} {}",
        urls.join(" "),
        stack.attach_mode(),
        stack.copy_mode(),
        cpus.len(),
        cpus.join(","),
    )
}
