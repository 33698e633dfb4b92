//! `shunt serve`: the HTTP responder on a real interface.

pub mod clients;
mod metrics;
mod running;
mod service;
mod systemd;

use std::error::Error;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use sd_notify::NotifyState;
use shunt::Stack;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::running::Phase;
pub use self::running::Running;
pub use self::service::HttpService;
use crate::config::{Config, Flags};
use crate::{control, logging};

const CARRIER_CHECK_INTERVAL: Duration = Duration::from_millis(20);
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
    Ok(serve(config)?)
}

fn serve(config: Config) -> io::Result<()> {
    let signals = Signals::new([SIGINT, SIGTERM])?;
    // Starting can change the user, and give up the right to bind a low port.
    let owner = nix::unistd::geteuid();
    let metrics = config.metrics.map(metrics::bind).transpose()?;
    let limits = config.http;
    let stack = config
        .builder
        .start(move |worker| HttpService::new(limits, worker.now()))?;
    let running = Arc::new(Running::new(stack, &config.iface)?);

    // Any local user can take the socket's name, which must not keep us from serving.
    let inspectors = control::server::start(Arc::clone(&running), owner).inspect_err(|error| {
        tracing::warn!(%error, "stats, conns, top and capture will not work: `ss -xlp` shows who has the socket");
    });
    if let Some(listener) = metrics {
        metrics::start(listener, Arc::clone(&running))?;
    }
    systemd::start_watchdog(Arc::clone(&running))?;

    let signal_watch = signals.handle();
    let outcome = thread::scope(|scope| {
        scope.spawn(|| announce(&running));
        scope.spawn(|| stop_on(signals, &running, config.shutdown_timeout));
        let outcome = running.stack.wait();
        running.advance(Phase::Ended);
        signal_watch.close();
        outcome
    });
    if let Ok(inspectors) = inspectors {
        inspectors.let_finish();
    }
    outcome.inspect(|()| tracing::info!("stopped"))
}

/// Says that we are ready once the link can carry frames. Attaching takes many links down.
fn announce(running: &Running) {
    let interface = &running.interface;
    if !running.has_carrier() {
        tracing::info!(interface, "waiting for carrier");
        systemd::notify(&[NotifyState::Status("waiting for carrier")]);
    }
    while running.phase() == Phase::Starting {
        if running.has_carrier() {
            running.advance(Phase::Serving);
            let line = ready_line(interface, &running.stack);
            // Nobody reading our output is no reason to stop serving.
            let _ = writeln!(io::stdout(), "{line}");
            systemd::notify(&[NotifyState::Ready, NotifyState::Status(&line)]);
            return;
        }
        thread::sleep(CARRIER_CHECK_INTERVAL);
    }
}

/// A second signal does not wait for replies in progress.
fn stop_on(mut signals: Signals, running: &Running, timeout: Duration) {
    for (signal, grace) in signals.forever().zip([timeout, Duration::ZERO]) {
        running.advance(Phase::Stopping);
        running.stack.shutdown(grace);
        systemd::notify(&[NotifyState::Stopping]);
        tracing::info!(signal, grace_seconds = grace.as_secs_f64(), "stopping");
    }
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
