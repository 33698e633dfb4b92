//! `shunt top`: a live view of a running server.

mod history;
mod view;

use std::error::Error;
use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use shunt::internal::duration;
use shunt_ipc::inspect::Query;
use signal_hook::consts::{SIGINT, SIGTERM};

use self::history::History;
use crate::target::Target;

/// Also the shortest interval.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct TopArgs {
    #[command(flatten)]
    target: Target,

    /// The time between two readings
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    interval: Duration,
}

pub fn run(args: &TopArgs) -> Result<(), Box<dyn Error>> {
    let history = History::new(args.target.snapshot()?);
    if !io::stdout().is_terminal() {
        return Err("top needs a terminal: in a script, use `shunt stats --json`".into());
    }
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&signalled))?;
    }
    let outcome = watch(&mut ratatui::try_init()?, args, history, &signalled);
    ratatui::try_restore()?;
    Ok(outcome?)
}

fn watch(
    terminal: &mut DefaultTerminal,
    args: &TopArgs,
    mut history: History,
    signalled: &AtomicBool,
) -> io::Result<()> {
    let mut next_reading = Instant::now();
    while !signalled.load(Ordering::Relaxed) {
        terminal.draw(|frame| view::draw(frame, &history))?;
        if event::poll(SIGNAL_CHECK_INTERVAL)? && asks_to_quit(&event::read()?) {
            break;
        }
        if Instant::now() >= next_reading {
            next_reading = Instant::now() + args.interval;
            // A server that is restarting will be back.
            history.problem = read(&args.target, &mut history)
                .err()
                .map(|error| error.to_string());
        }
    }
    Ok(())
}

fn read(target: &Target, history: &mut History) -> io::Result<()> {
    history.record(target.snapshot()?);
    history.round_trips = target.request(&Query::RoundTrips)?.read()?;
    // A server of the first release does not know this request.
    let clients = target.request(&Query::HeaviestClients);
    history.clients = clients.and_then(|mut it| it.read()).unwrap_or_default();
    Ok(())
}

fn asks_to_quit(event: &Event) -> bool {
    event.as_key_event().is_some_and(|key| match key.code {
        KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    })
}
