//! `shunt serve`: the HTTP responder on a real interface.

mod service;

use std::error::Error;
use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use clap::ValueEnum;
use shunt::{Builder, CpuList, ListenAddr, Stack, SynCookies};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::service::HttpService;

/// How long replies in progress may take to finish after a signal.
const GRACE: Duration = Duration::from_secs(30);
/// The line that says we are ready names no more addresses than this.
const ADDRESSES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// The interface to serve on. The kernel keeps all of its other traffic
    #[arg(long, value_name = "IF")]
    iface: String,

    /// Where to listen; may repeat. A bare port means all of the interface's addresses
    #[arg(long, value_name = "[ADDR:]PORT", required = true)]
    listen: Vec<ListenAddr>,

    /// The CPUs to run workers on, as in 2 or 0-3,8 [default: one for each queue]
    #[arg(long, value_name = "LIST")]
    cpus: Option<CpuList>,

    /// When to answer SYNs with cookies, keeping no state
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    syn_cookies: Cookies,
}

#[derive(Clone, Copy, ValueEnum)]
enum Cookies {
    /// While the table of half-open connections is full
    Auto,
    /// For every SYN
    Always,
    /// Drop SYNs while that table is full
    Never,
}

impl Args {
    fn builder(self) -> Builder {
        let mut builder = Builder::new(self.iface).syn_cookies(match self.syn_cookies {
            Cookies::Auto => SynCookies::Auto,
            Cookies::Always => SynCookies::Always,
            Cookies::Never => SynCookies::Never,
        });
        if let Some(cpus) = self.cpus {
            builder = builder.cpus(cpus);
        }
        self.listen.into_iter().fold(builder, Builder::listen)
    }
}

pub fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let signal_watch = signals.handle();
    let interface = args.iface.clone();
    let stack = args
        .builder()
        .start(|worker| HttpService::new(worker.now()))?;
    // Nobody reading our output is no reason to stop serving.
    let _ = writeln!(io::stdout(), "{}", ready_line(&interface, &stack));

    thread::scope(|scope| {
        scope.spawn(|| {
            // A second signal does not wait for replies in progress.
            for (_, grace) in signals.forever().zip([GRACE, Duration::ZERO]) {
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
