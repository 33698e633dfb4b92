//! `poll` and `select` on mixed sets of descriptors.

use std::time::Duration;

use libc::{pollfd, sigset_t};

use super::call::Call;
use super::readiness::changes_for;
use super::sleep::{SPARE, Timeout, kernel_poll};
use crate::outcome::{Outcome, Stop, fail};
use crate::table;

impl Call {
    pub fn poll(
        &mut self,
        entries: &mut [pollfd],
        timeout: &mut Timeout,
        mask: Option<&sigset_t>,
    ) -> Outcome<usize> {
        let (mut kernel, mut watched) = (Vec::new(), Vec::new());
        self.refresh();
        // What the last sleep has shown: the kernel has no events, and why the sleep ended.
        let (mut is_kernel_idle, mut ending) = (false, None);
        loop {
            kernel.clear();
            watched.clear();
            for entry in entries.iter_mut() {
                let id = table::find(entry.fd);
                entry.revents = id.map_or(0, |id| self.readiness(id, entry.events));
                // A stream may just have been relayed.
                let id = table::find(entry.fd);
                watched.extend(id.map(|id| (id, changes_for(entry.events))));
                if entry.fd >= 0 && id.is_none_or(|id| !self.sockets[id].is_stream()) {
                    kernel.push(*entry);
                }
            }
            watched.retain(|(id, _)| self.sockets.get(*id).is_some());
            if ending.is_some() || entries.iter().any(|entry| entry.revents != 0) {
                if !is_kernel_idle && !kernel.is_empty() {
                    add_kernel_events(entries, &mut kernel)?;
                }
                match entries.iter().filter(|entry| entry.revents != 0).count() {
                    0 if ending == Some(fail(libc::EINTR)) => return fail(libc::EINTR),
                    0 if !timeout.has_passed() => {}
                    count => return Ok(count),
                }
            }
            watched.iter().for_each(|(id, _)| self.want_one(*id));
            kernel.extend([SPARE; 2]);
            let outcome = self.sleep(&watched, &mut kernel, timeout.left(), mask);
            let theirs = &kernel[..kernel.len() - 2];
            is_kernel_idle = outcome.is_ok() && theirs.iter().all(|entry| entry.revents == 0);
            ending = match outcome {
                Ok(()) if is_kernel_idle && !timeout.has_passed() => None,
                Ok(()) | Err(Stop::Kernel | Stop::Failed(libc::EBADF | libc::EINTR)) => {
                    Some(outcome)
                }
                Err(stop) => return Err(stop),
            };
        }
    }
}

/// `kernel` has some of `entries`, in the same order.
fn add_kernel_events(entries: &mut [pollfd], kernel: &mut [pollfd]) -> Outcome<()> {
    // A signal is blocked once it has come, so this ends.
    while let Err(stop) = kernel_poll(kernel, Some(Duration::ZERO), None) {
        if stop != Stop::Failed(libc::EINTR) {
            return Err(stop);
        }
    }
    let mut kernel = kernel.iter().peekable();
    for entry in entries {
        let theirs = kernel.next_if(|it| it.fd == entry.fd);
        entry.revents |= theirs.map_or(0, |it| it.revents);
    }
    Ok(())
}
