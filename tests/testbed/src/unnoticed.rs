//! Clients that must not notice a change of their server.

use std::sync::mpsc::{self, TryRecvError};
use std::time::Duration;
use std::{io, panic, thread};

use crate::{Namespace, Process};

/// For wrk to print its report.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Makes `change` while wrk asks for `url`, with keep-alive and without, and `download` is repeated.
/// Fails if any of them has an error, or if a connection is refused or reset.
pub fn unnoticed<E: From<io::Error> + Send>(
    client: &Namespace,
    url: &str,
    download: impl Fn() -> Result<(), E> + Sync,
    change: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    // wrk resets a TLS connection itself, by closing it with the server's last alert unread.
    // There only its own errors tell of the server's resets.
    let counters: &[&str] = match url.starts_with("https:") {
        true => &["TcpAttemptFails"],
        false => &["TcpAttemptFails", "TcpEstabResets"],
    };
    let count = || -> io::Result<Vec<u64>> {
        (counters.iter().map(|name| client.kernel_counter(name))).collect()
    };
    let before = count()?;
    let wrk = |flags: &[&str]| {
        let mut command = client.command_line("wrk -t 1 -c 8 -d 600s --timeout 60s");
        command.args(flags).arg(url);
        Process::spawn(command)
    };
    let loads = [wrk(&[])?, wrk(&["-H", "Connection: close"])?];
    repeat_during(download, change)?;
    // Read while wrk runs, since it resets the connections that it leaves.
    let after = count()?;
    if after != before {
        let message = format!("{counters:?} went from {before:?} to {after:?}");
        return Err(io::Error::other(message).into());
    }
    Ok(loads.into_iter().try_for_each(end_without_errors)?)
}

fn repeat_during<E: Send>(
    repeated: impl Fn() -> Result<(), E> + Sync,
    work: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    thread::scope(|scope| {
        // A panic in `work` drops the sender too.
        let ((working, ended), repeated) = (mpsc::channel::<()>(), &repeated);
        let repeater = scope.spawn(move || {
            loop {
                repeated()?;
                if ended.try_recv() != Err(TryRecvError::Empty) {
                    return Ok(());
                }
            }
        });
        let outcome = work();
        drop(working);
        outcome.and((repeater.join()).unwrap_or_else(|why| panic::resume_unwind(why)))
    })
}

fn end_without_errors(mut wrk: Process) -> io::Result<()> {
    wrk.signal(libc::SIGINT)?;
    wrk.wait(TIMEOUT)?;
    let report = wrk.output();
    let has = |text| report.contains(text);
    match has(" requests in") && !has(" 0 requests in") && !has("errors") && !has("Non-2xx") {
        true => Ok(()),
        false => Err(io::Error::other(report)),
    }
}
