//! The allow and deny entries that were added at run time. There can be more than a message holds,
//! so they go in a file in memory: for each, a JSON array of its list, prefix and time left.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek};
use std::os::fd::FromRawFd;
use std::time::{Duration, Instant};

use shunt_ipc::inspect::ListName;

use crate::shared::{Shared, lock};

/// Also freezes the lists.
pub(super) fn export(shared: &Shared) -> io::Result<Option<File>> {
    let (mut lists, now) = (lock(&shared.source_lists), Instant::now());
    lists.is_frozen = true;
    if lists.additions().next().is_none() {
        return Ok(None);
    }
    // SAFETY: the name is a C string, and the checked descriptor has no other owner.
    let file = unsafe {
        let fd = libc::memfd_create(c"shunt-lists".as_ptr(), libc::MFD_CLOEXEC);
        File::from_raw_fd(nix::Error::result(fd)?)
    };
    let mut out = BufWriter::new(file);
    for (list, prefix, deadline) in lists.additions() {
        let time_left = deadline.map(|at| at.saturating_duration_since(now));
        serde_json::to_writer(&mut out, &(list, prefix.to_string(), time_left))?;
    }
    let mut file = out.into_inner()?;
    file.rewind()?;
    Ok(Some(file))
}

pub(super) fn import(shared: &Shared, file: File) -> io::Result<()> {
    let now = Instant::now();
    let records = serde_json::Deserializer::from_reader(BufReader::new(file)).into_iter();
    let additions = records.map(|record| {
        let (list, prefix, time_left): (ListName, String, Option<Duration>) = record?;
        let prefix = prefix.parse().map_err(io::Error::other)?;
        Ok((
            list,
            prefix,
            time_left.and_then(|time| now.checked_add(time)),
        ))
    });
    lock(&shared.source_lists).inherit(&shared.steering, additions)
}
