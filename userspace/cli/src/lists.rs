//! `shunt allow` and `shunt deny`: a running server's lists of sources.

mod file;

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use shunt::Prefix;
use shunt::internal::duration;
use shunt_ipc::inspect::{ListAction, ListChange, ListName, ListedPrefix, Query};

use crate::target::Target;

/// A change waits this long for a hot restart to finish.
const RESTART_TIMEOUT: Duration = Duration::from_secs(30);
const RESTART_PAUSE: Duration = Duration::from_millis(100);

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Add entries: PREFIX... or --file FILE, with --for TIME if they are to expire
    Add {
        #[command(flatten)]
        entries: Entries,

        /// Remove the entries again after this long, as in 10m
        #[arg(long = "for", value_name = "TIME", value_parser = duration)]
        lifetime: Option<Duration>,
    },
    /// Remove entries: PREFIX... or --file FILE
    Remove {
        #[command(flatten)]
        entries: Entries,

        /// Skip a prefix that is not an entry, instead of failing
        #[arg(long)]
        ignore_missing: bool,
    },
    /// Print the entries, in a form that --file reads, or with --json as JSON
    List {
        #[command(flatten)]
        target: Target,

        /// Print a JSON array, with one entry on each line
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct Entries {
    /// Networks such as 192.0.2.0/24; a bare address means one host
    #[arg(
        value_name = "PREFIX",
        value_delimiter = ',',
        required_unless_present = "file"
    )]
    prefixes: Vec<Prefix>,

    /// Read prefixes from this file, one on each line, or with `-` from standard input
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,

    /// Permit adding the first allow entry or removing the last, which affects every source
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    target: Target,
}

pub fn run(list: ListName, verb: Verb) -> Result<(), Box<dyn Error>> {
    let (mut entries, action) = match verb {
        Verb::Add { entries, lifetime } => (entries, ListAction::Add { lifetime }),
        Verb::Remove {
            entries,
            ignore_missing,
        } => (entries, ListAction::Remove { ignore_missing }),
        Verb::List { target, json } => return Ok(print(list, &target, json)?),
    };
    if let Some(path) = &entries.file {
        entries.prefixes.extend(file::read(path)?);
    }
    let force = entries.force;
    let prefixes = Vec::from_iter(entries.prefixes.iter().map(Prefix::to_string));
    let count = send(
        &entries.target,
        ListChange {
            list,
            action,
            force,
        },
        &prefixes,
    )?;
    let noun = if count == 1 { "entry" } else { "entries" };
    let mut out = io::stdout();
    match action {
        ListAction::Add { .. } => writeln!(out, "added {count} new {noun} to the {list} list")?,
        ListAction::Remove { .. } => writeln!(out, "removed {count} {noun} from the {list} list")?,
    }
    Ok(())
}

fn send(target: &Target, change: ListChange, prefixes: &[String]) -> io::Result<usize> {
    let deadline = Instant::now() + RESTART_TIMEOUT;
    while Instant::now() < deadline {
        let mut client = target.request(&Query::ChangeList(change))?;
        client.write(&prefixes);
        match client.read()? {
            Some(count) => return Ok(count),
            None => thread::sleep(RESTART_PAUSE),
        }
    }
    Err(io::Error::other(
        "a hot restart is still under way, so nothing was changed: try again when it is over",
    ))
}

fn print(list: ListName, target: &Target, json: bool) -> io::Result<()> {
    let mut client = target.request(&Query::ListEntries(list))?;
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let mut separator = "\n";
    if json {
        write!(out, "[")?;
    }
    while let Some(page) = client.read::<Option<Vec<ListedPrefix>>>()? {
        for entry in page {
            // The text comes from another process, and goes to a terminal.
            let prefix = entry.prefix.parse::<Prefix>()?.to_string();
            match (json, entry.configured, entry.expires_in_ms) {
                (true, ..) => write!(out, "{separator}{}", serde_json::to_string(&entry)?)?,
                (_, true, _) => writeln!(out, "{prefix:<24} # configured")?,
                (.., Some(ms)) => {
                    writeln!(out, "{prefix:<24} # expires in {}s", ms.div_ceil(1000))?
                }
                _ => writeln!(out, "{prefix}")?,
            }
            separator = ",\n";
        }
    }
    if json {
        writeln!(out, "\n]")?;
    }
    out.flush()
}
