//! Telling systemd how the service is doing (sd_notify(3)). Without systemd this does nothing.

use std::sync::Arc;
use std::{io, thread};

use sd_notify::NotifyState;

use super::Running;

pub fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// Feeds the watchdog for as long as every worker answers.
pub fn start_watchdog(running: Arc<Running>) -> io::Result<()> {
    let Some(limit) = sd_notify::watchdog_enabled() else {
        return Ok(());
    };
    let feed = move || {
        loop {
            match running.stack.statistics() {
                Ok(_) => notify(&[NotifyState::Watchdog]),
                Err(error) => tracing::error!(%error, "the watchdog is not being fed"),
            }
            thread::sleep(limit / 3);
        }
    };
    thread::Builder::new()
        .name("shunt-watchdog".to_owned())
        .spawn(feed)
        .map(drop)
}
