//! Telling systemd how the service is doing (sd_notify(3)).

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use super::readiness::{CHECK_INTERVAL, Readiness};
use super::running::Running;
use crate::shared::lifecycle::Phase;

/// How soon a change is reported once the service has been ready.
const STATUS_INTERVAL: Duration = Duration::from_millis(250);

pub(super) fn is_listening() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub(super) fn watchdog_limit() -> Option<Duration> {
    sd_notify::watchdog_enabled()
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// Reports each change of readiness, and feeds the watchdog for as long as every worker answers.
pub(super) fn report(running: &Running, watchdog: Option<Duration>) {
    let feeding_interval = watchdog.map(|limit| limit / 3);
    let (mut reported, mut interval) = (None, CHECK_INTERVAL);
    let mut last_fed: Option<Instant> = None;
    loop {
        // Read first, so that the last round reports the stop.
        let is_last_round = running.has_ended();
        let readiness = Readiness::of(&running.stack);
        // The service goes on, and only its main process may say under which number.
        if let Some(new_process) = running.stack.lifecycle().new_process() {
            return notify(&[NotifyState::MainPid(new_process), NotifyState::Watchdog]);
        }
        if reported.replace(readiness) != Some(readiness) {
            let status = format!("{readiness} on {}", running.interface);
            let status = NotifyState::Status(&status);
            match readiness {
                Readiness::Ready => {
                    notify(&[NotifyState::Ready, status]);
                    interval = STATUS_INTERVAL;
                }
                Readiness::Stopping => notify(&[NotifyState::Stopping, status]),
                _ => notify(&[status]),
            }
        }
        if is_last_round {
            return;
        }
        let mut pause = interval;
        if let Some(every) = feeding_interval {
            if last_fed.is_none_or(|time| time.elapsed() >= every) {
                last_fed = Some(Instant::now());
                feed_watchdog(running);
            }
            pause = pause.min(every / 2).max(Duration::from_millis(1));
        }
        running.pause(pause);
    }
}

fn feed_watchdog(running: &Running) {
    // Workers that are exiting answer nobody, and the supervisor watches their progress.
    match running.stack.statistics() {
        Err(error) if running.stack.phase() < Phase::Exiting => {
            tracing::error!(%error, "the watchdog is not being fed");
        }
        _ => notify(&[NotifyState::Watchdog]),
    }
}
