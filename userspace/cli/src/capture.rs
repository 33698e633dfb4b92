//! `shunt capture`: a running server's frames, in both directions, as pcapng.

mod pcapng;

use std::error::Error;
use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::net::Shutdown;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;

use shunt_ipc::inspect::{Captured, Query};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use crate::target::Target;

#[derive(clap::Args)]
pub struct CaptureArgs {
    #[command(flatten)]
    target: Target,

    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    write: PathBuf,

    /// Stop after this many frames [default: run until Ctrl-C]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// Only frames with this source or destination port
    #[arg(long)]
    port: Option<u16>,
}

/// A file that was there already has kept its mode. A pipe's or a device's is not ours to change.
fn make_private(file: File) -> io::Result<File> {
    if file.metadata()?.is_file() {
        // Some file systems have no modes.
        let _ = file.set_permissions(Permissions::from_mode(0o600));
    }
    Ok(file)
}

fn create(path: &Path) -> io::Result<Box<dyn Write>> {
    if path != Path::new("-") {
        // Frames hold other people's data.
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(path)
            .and_then(make_private);
        let explain = |error| {
            format!(
                "cannot write {} ({error}): give -w another path",
                path.display()
            )
        };
        return Ok(Box::new(
            file.map_err(|error| io::Error::other(explain(error)))?,
        ));
    }
    if io::stdout().is_terminal() {
        return Err(io::Error::other(
            "pcapng is not for a terminal: pipe it into `tcpdump -n -r -`",
        ));
    }
    Ok(Box::new(io::stdout()))
}

pub fn run(args: &CaptureArgs) -> Result<(), Box<dyn Error>> {
    let request = Query::Capture { port: args.port };
    let mut input = args.target.request(&request)?.into_stream();
    let out = BufWriter::with_capacity(1 << 16, create(&args.write)?);
    let socket = input.get_ref().try_clone()?;
    socket.set_read_timeout(None)?;
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    thread::spawn(move || {
        // The server answers the first by sending what it still has. The second does not wait.
        let mut signals = signals.forever();
        let _ = signals.next().map(|_| socket.shutdown(Shutdown::Write));
        let _ = signals.next().map(emulate_default_handler);
    });

    let mut out = pcapng::Writer::new(out, &args.target.iface)?;
    let _ = writeln!(io::stderr(), "capturing on {}", args.target.iface);
    let (mut written, mut missed) = (0, 0);
    while Some(written) != args.count {
        if input.buffer().is_empty() {
            out.flush()?;
        }
        match Captured::read(&mut input) {
            Ok(Captured::Frame(frame)) => {
                out.frame(&frame)?;
                written += 1;
            }
            Ok(Captured::Missed(so_far)) => missed = so_far,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            Err(error) => return Err(error.into()),
        }
    }
    out.finish(missed)?;
    let _ = writeln!(io::stderr(), "{written} frames captured, {missed} missed");
    Ok(())
}
