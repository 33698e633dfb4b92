//! What a process holds, to find what one inherits and never lets go.

use std::io;
use std::time::Duration;

use crate::{Machine, Process, wait_until};

/// For a listing of descriptors during which none is closed.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Footprint {
    /// What each leads to, with no numbers.
    descriptors: Vec<String>,
    shared_mappings: usize,
    resident_kibibytes: u64,
}

impl Footprint {
    pub fn of(machine: &impl Machine, process: &Process) -> io::Result<Self> {
        let directory = format!("/proc/{}", process.id());
        // `ls` fails if the process closes a descriptor during the listing.
        let list = || machine.run(&format!("ls -l {directory}/fd"));
        let links = wait_until(TIMEOUT, || list().ok()).map_or_else(list, Ok)?;
        let text = machine.run(&format!("cat {directory}/maps {directory}/status"))?;
        let targets = links.lines().filter_map(|line| line.split_once(" -> "));
        let resident = text.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let resident = resident.and_then(|size| size.trim_end_matches("kB").trim().parse().ok());
        Ok(Self {
            descriptors: targets
                .map(|(_, target)| target.replace(char::is_numeric, ""))
                .collect(),
            shared_mappings: text.matches(" rw-s ").count(),
            resident_kibibytes: resident
                .ok_or_else(|| io::Error::other("the process has ended"))?,
        })
    }

    /// Waits until `process` has no more descriptors, as many mappings, and under a tenth more memory.
    pub fn wait_for_no_more_in(
        &self,
        machine: &impl Machine,
        process: &Process,
        limit: Duration,
    ) -> io::Result<()> {
        let check = || match Self::of(machine, process)? {
            later if self.covers(&later) => Ok(()),
            later => Err(io::Error::other(format!("{later:?} after {self:?}"))),
        };
        wait_until(limit, || check().ok()).map_or_else(check, Ok)
    }

    fn covers(&self, later: &Self) -> bool {
        // A stack opens its routing socket just after it is ready, so the first look may miss that.
        later.descriptors.len() <= self.descriptors.len() + 1
            && later.shared_mappings == self.shared_mappings
            && later.resident_kibibytes < self.resident_kibibytes + self.resident_kibibytes / 10
    }
}
