//! What is known about the folder's paths, and for how long.

use std::hash::RandomState;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;

use super::blocks::{Blocks, Piece};
use super::file::File;
use super::job::{BLOCK_BYTES, Job, Outcome};

/// An older entry is not used, so this is how long a change to the folder can go unnoticed.
const MAX_AGE: Duration = Duration::from_secs(1);
/// An older entry is used and also checked again, so that requests for a busy file never wait.
const REFRESH_AGE: Duration = Duration::from_millis(500);
/// About what an entry costs besides its path.
const OVERHEAD: usize = 512;

#[derive(Clone)]
pub(crate) enum Found {
    File(Rc<File>),
    Folder,
    Missing,
    Forbidden,
    Failed,
}

pub(crate) enum Lookup {
    /// With a job to start if the entry is due to be checked.
    Hit(Found, Option<Job>),
    Miss(Job),
}

struct Entry {
    found: Found,
    checked: Instant,
    is_refreshing: bool,
}

pub(crate) struct Cache {
    /// Clients choose the keys, so the hash is keyed.
    paths: LruCache<Arc<[u8]>, Entry, RandomState>,
    path_bytes: usize,
    /// Paths have their own share, so that requests for missing files evict no contents.
    path_limit: usize,
    blocks: Blocks,
    next_id: u64,
}

impl Cache {
    pub(super) fn new(limit: usize) -> Self {
        let path_limit = limit / 8;
        Self {
            paths: LruCache::unbounded_with_hasher(RandomState::new()),
            path_bytes: 0,
            path_limit,
            blocks: Blocks::new(limit - path_limit),
            next_id: 0,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.path_bytes + self.blocks.used
    }

    pub(crate) fn free_retired(&mut self) {
        self.blocks.free_retired();
    }

    pub(crate) fn look_up(&mut self, path: &[u8], now: Instant) -> Lookup {
        let job = |known| {
            let path = path.into();
            Job::LookUp { path, known }
        };
        let Some(entry) = self.paths.get_mut(path) else {
            return Lookup::Miss(job(None));
        };
        let known = match &entry.found {
            // A reply starts only with the first block at hand, so a small file is never cut short.
            Found::File(file) if !self.blocks.touch(file.block(0)) => {
                return Lookup::Miss(job(None));
            }
            Found::File(file) => file.is_settled.then_some(file.version),
            _ => None,
        };
        let age = now.saturating_duration_since(entry.checked);
        if age >= MAX_AGE {
            return Lookup::Miss(job(known));
        }
        let is_due = age >= REFRESH_AGE && !std::mem::replace(&mut entry.is_refreshing, true);
        Lookup::Hit(entry.found.clone(), is_due.then(|| job(known)))
    }

    /// Up to `most` of a file's bytes from `offset` on, or the job that reads them.
    pub(crate) fn read(&mut self, file: &File, offset: u64, most: u64) -> Result<Piece<'_>, Job> {
        let block = file.block(offset / BLOCK_BYTES as u64);
        let start = (offset % BLOCK_BYTES as u64) as usize;
        let len = most.min((BLOCK_BYTES - start) as u64) as usize;
        let job = || Job::Read {
            path: Arc::clone(&file.path),
            version: file.version,
            block,
        };
        self.blocks.piece(block, start..start + len).ok_or_else(job)
    }

    pub(crate) fn record(&mut self, job: &Job, outcome: Outcome, now: Instant, unix_seconds: u64) {
        let file = match self.paths.peek(job.path()).map(|entry| &entry.found) {
            Some(Found::File(file)) => Some(Rc::clone(file)),
            _ => None,
        };
        let (path, known) = match job {
            Job::LookUp { path, known } => (path, known),
            Job::Read { path, block, .. } => {
                let Outcome::Block(bytes) = outcome else {
                    // The downloads that wait for this block end. Later requests start afresh.
                    if file.is_some_and(|file| file.id == block.file) {
                        self.forget(path);
                    }
                    return self.blocks.insert(*block, Bytes::new());
                };
                return self.blocks.insert(*block, bytes);
            }
        };
        let settled_as = |version| file.filter(|it| it.is_settled && Some(it.version) == version);
        let found = match outcome {
            Outcome::File {
                version,
                is_settled,
                first_block,
            } => {
                let file = settled_as(Some(version)).unwrap_or_else(|| {
                    self.next_id += 1;
                    let (id, path) = (self.next_id, Arc::clone(path));
                    Rc::new(File::new(id, path, version, is_settled, unix_seconds))
                });
                self.blocks.insert(file.block(0), first_block);
                Found::File(file)
            }
            Outcome::Unchanged => match settled_as(*known) {
                Some(file) => Found::File(file),
                None => return,
            },
            Outcome::Folder => Found::Folder,
            Outcome::Missing => Found::Missing,
            Outcome::Forbidden => Found::Forbidden,
            Outcome::Block(_) | Outcome::Failed => Found::Failed,
        };
        self.remember(path, found, now);
    }

    fn remember(&mut self, path: &Arc<[u8]>, found: Found, checked: Instant) {
        let entry = Entry {
            found,
            checked,
            is_refreshing: false,
        };
        if self.paths.put(Arc::clone(path), entry).is_none() {
            self.path_bytes += cost(path);
        }
        while self.path_bytes > self.path_limit
            && let Some((oldest, _)) = self.paths.pop_lru()
        {
            self.path_bytes -= cost(&oldest);
        }
    }

    fn forget(&mut self, path: &[u8]) {
        if self.paths.pop(path).is_some() {
            self.path_bytes -= cost(path);
        }
    }
}

/// The key and the file can each have a copy of the path.
fn cost(path: &[u8]) -> usize {
    OVERHEAD + 2 * path.len()
}
