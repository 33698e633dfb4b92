//! A folder in memory.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::files::{Job, Outcome, Version};

#[derive(Default)]
pub struct MemoryFolder {
    files: BTreeMap<Vec<u8>, (Version, Bytes)>,
    writes: u64,
    /// Whether look-ups say that a file has only just changed.
    pub is_unsettled: bool,
}

impl MemoryFolder {
    /// Creates or replaces a file. Its modification time is in seconds since 1970.
    pub fn write(&mut self, path: &str, contents: impl Into<Bytes>, modified: u64) {
        let contents = contents.into();
        self.writes += u64::from(!self.is_unsettled);
        let version = Version {
            len: contents.len() as u64,
            modified: modified * 1_000_000_000,
            changed: self.writes,
            ..Version::default()
        };
        self.files.insert(path.into(), (version, contents));
    }

    pub fn remove(&mut self, path: &str) {
        self.files.remove(path.as_bytes());
    }

    /// Panics if the job's path is not as [`Job`] promises.
    pub(super) fn run(&self, job: &Job) -> Outcome {
        let path = job.path();
        let is_plain = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
        let mut names = path.split(|&byte| byte == b'/');
        assert!(names.all(is_plain), "the path {}", path.escape_ascii());
        let Some((version, contents)) = self.files.get(path) else {
            let prefix = [path, b"/"].concat();
            return match self.files.keys().any(|name| name.starts_with(&prefix)) {
                true => Outcome::Folder,
                false => Outcome::Missing,
            };
        };
        let block = |index| {
            let offsets = version.block(index);
            contents.slice(offsets.start as usize..offsets.end as usize)
        };
        match job {
            Job::LookUp { known, .. } if *known == Some(*version) => Outcome::Unchanged,
            Job::LookUp { .. } => Outcome::File {
                version: *version,
                is_settled: !self.is_unsettled,
                first_block: block(0),
            },
            Job::Read { version: asked, .. } if asked != version => Outcome::Failed,
            Job::Read { block: id, .. } => Outcome::Block(block(id.index)),
        }
    }
}
