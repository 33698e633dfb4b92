//! `shunt demo`: a server, a Linux client and some load, on a network of their own.

mod client;
mod load;

use std::error::Error;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, thread};

use shunt_netns::{Process, Testbed};
use signal_hook::consts::{SIGINT, SIGTERM};

use client::HttpClient;

const PORT: u16 = 80;
const START_TIMEOUT: Duration = Duration::from_secs(30);
const SHELL_CHECK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub struct DemoArgs {
    /// Afterwards, open a shell in the client's namespace, to try curl
    #[arg(long)]
    shell: bool,
}

/// Set by the signals that end the demo early.
#[derive(Default)]
struct Signals {
    interrupted: Arc<AtomicBool>,
    terminated: Arc<AtomicBool>,
}

impl Signals {
    fn catch() -> io::Result<Self> {
        let signals = Self::default();
        signal_hook::flag::register(SIGINT, Arc::clone(&signals.interrupted))?;
        signal_hook::flag::register(SIGTERM, Arc::clone(&signals.terminated))?;
        Ok(signals)
    }

    fn any(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed) || self.terminated.load(Ordering::Relaxed)
    }
}

pub fn run(args: &DemoArgs) -> Result<(), Box<dyn Error>> {
    let signals = Signals::catch()?;
    match demonstrate(args, &signals) {
        // Ctrl-C also reaches whichever `ip` command is running, and makes it fail.
        Err(error) if !signals.any() => return Err(error.into()),
        _ => {}
    }
    writeln!(
        io::stdout(),
        "\nCleaned up: the server, the veth pair and both namespaces are gone."
    )?;
    Ok(())
}

fn demonstrate(args: &DemoArgs, signals: &Signals) -> io::Result<()> {
    let mut out = io::stdout();
    let bed = Testbed::new()?;
    let (server, client) = (&bed.server, &bed.client);
    writeln!(
        out,
        "Made two network namespaces, joined by a veth pair and to nothing else:\n  \
         server  {}  {}  Shunt's TCP\n  client  {}  {}  the kernel's TCP",
        server.interface(),
        server.ipv4(),
        client.interface(),
        client.ipv4(),
    )?;

    let serve = format!("serve --iface {} --listen {PORT}", server.interface());
    writeln!(out, "\nserver$ shunt {serve}")?;
    let mut command = server.command(env::current_exe()?);
    command.args(serve.split(' '));
    let process = Process::spawn(command)?;
    let address = SocketAddr::from((server.ipv4(), PORT));
    if process
        .wait_for_line(&address.to_string(), START_TIMEOUT)
        .is_err()
    {
        return Err(explain("the server did not start", &process));
    }
    write!(out, "{}", process.output())?;

    client
        .enter(|| exercise(address, signals))
        .map_err(|error| explain(&format!("the client failed ({error})"), &process))?;
    let segments = server.kernel_counter("TcpInSegs")? + server.kernel_counter("TcpOutSegs")?;
    writeln!(
        out,
        "  {segments} TCP segments went through the server's kernel"
    )?;
    writeln!(
        out,
        "A veth pair and a one-thread kernel client set these figures, not a wire."
    )?;

    if args.shell && !signals.any() {
        open_shell(&bed, &process, signals)?;
    }
    Ok(())
}

/// An error of one line that ends with the server's last words.
fn explain(problem: &str, server: &Process) -> io::Error {
    let output = server.output();
    let last_words = output.lines().last().unwrap_or("nothing");
    io::Error::other(format!("{problem}; it last said: {last_words}"))
}

fn exercise(address: SocketAddr, signals: &Signals) -> io::Result<()> {
    let mut out = io::stdout();
    writeln!(out, "\nclient$ GET http://{}/plaintext", address.ip())?;
    let mut client = HttpClient::connect(address)?;
    client.send_request()?;
    for line in String::from_utf8_lossy(client.read_reply()?).lines() {
        writeln!(out, "{line}")?;
    }

    let (connections, seconds) = (load::CONNECTIONS, load::DURATION.as_secs());
    writeln!(
        out,
        "\nLoad: {connections} keep-alive connections for {seconds} seconds"
    )?;
    let throughput = load::throughput(address, || signals.any())?;
    let round_trip = load::median_round_trip(&mut client)?;
    writeln!(
        out,
        "\nResult:\n  {} requests a second ({} replies, each checked)\n  \
         {:.1} µs median round trip on one connection",
        load::grouped(throughput.per_second()),
        load::grouped(throughput.requests),
        round_trip.as_secs_f64() * 1e6,
    )
}

fn open_shell(bed: &Testbed, server: &Process, signals: &Signals) -> io::Result<()> {
    let (pid, shunt, interface) = (server.id(), env::current_exe()?, bed.server.interface());
    let (ipv4, ipv6) = (bed.server.ipv4(), bed.server.ipv6());
    writeln!(
        io::stdout(),
        "\nThis is a root shell in the client's namespace; `exit` ends the demo. Try:\n  \
         curl -i http://{ipv4}/json\n  \
         curl -d hello 'http://[{ipv6}]/echo'\n  \
         curl -o /dev/null http://{ipv4}/bytes/1000000000\n  \
         nsenter -t {pid} -n {shunt:?} stats --iface {interface}   # or top, conns"
    )?;
    let program = env::var_os("SHELL").filter(|shell| !shell.is_empty());
    let program = program.unwrap_or_else(|| "/bin/sh".into());
    let mut command = bed.client.command(&program);
    // Under sudo, HOME may still be the user's, and root must leave no file there.
    let mut shell = command.env("HISTFILE", "").spawn().map_err(|error| {
        let program = program.display();
        io::Error::other(format!(
            "cannot run {program} ({error}): set SHELL to a shell"
        ))
    })?;
    // Ctrl-C now belongs to the shell.
    while shell.try_wait()?.is_none() {
        if signals.terminated.load(Ordering::Relaxed) {
            shell.kill()?;
        }
        thread::sleep(SHELL_CHECK_INTERVAL);
    }
    Ok(())
}
