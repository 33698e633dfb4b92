//! Opening and reading files without ever leaving the served folder.

use std::fs::{File, Metadata};
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use lru::LruCache;
use nix::unistd::{Gid, Uid, User};
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use shunt_http::{BLOCK_BYTES, Job, Outcome, Version};

/// Some file systems record times this coarsely, so a younger file can change and keep its times.
const SETTLING_TIME: Duration = Duration::from_secs(2);
/// How often a look-up is tried while the file or its path keeps changing.
const ATTEMPTS: usize = 4;
const MAX_OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const OPEN_FILE_IDLE_TIME: Duration = Duration::from_secs(120);

const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
/// Without `NONBLOCK`, opening a FIFO would wait for a writer.
const FILE: OFlags = (OFlags::RDONLY.union(OFlags::NONBLOCK))
    .union(OFlags::NOCTTY)
    .union(OFlags::CLOEXEC);

type OpenFiles = LruCache<Version, (Arc<File>, Instant)>;

pub struct Folder {
    /// Opened again for each look-up, so that a deployment can replace the folder or a link to it.
    root: PathBuf,
    /// Large files stay open, so that their downloads outlast a rename or a deletion.
    open_files: Mutex<OpenFiles>,
}

impl Folder {
    /// Checks that the server will be able to enter `root`, as `user` if it is to become one.
    pub fn new(root: &Path, user: Option<&str>) -> io::Result<Self> {
        let root = std::path::absolute(root)?;
        let enter = || {
            if let Some((uid, gid)) = user.and_then(ids_of) {
                // SAFETY: these take only numbers, and affect only this thread, which then ends.
                unsafe {
                    libc::setfsgid(gid.into());
                    libc::setfsuid(uid.into());
                }
            }
            rustix::fs::open(root.join("."), FOLDER, Mode::empty()).map(drop)
        };
        let entered = thread::scope(|scope| scope.spawn(enter).join());
        entered.unwrap_or(Err(Errno::IO)).map_err(|errno| {
            let (error, user) = (io::Error::from(errno), user.unwrap_or("the server's user"));
            let remedy = match errno {
                Errno::ACCESS => format!("let {user} enter it and the folders above it"),
                _ => "set root to a folder that exists".to_owned(),
            };
            let message = format!("cannot serve the folder {root:?} ({error}): {remedy}");
            io::Error::new(error.kind(), message)
        })?;
        let open_files = Mutex::new(LruCache::new(MAX_OPEN_FILES));
        Ok(Self { root, open_files })
    }

    pub(super) fn run(&self, job: &Job) -> Outcome {
        let outcome = match job {
            Job::LookUp { path, known } => self.look_up(path, *known),
            Job::Read { version, block, .. } => self.read(job.path(), version, block.index),
        };
        outcome.unwrap_or_else(|error| match Errno::from_io_error(&error) {
            Some(Errno::ACCESS | Errno::PERM) => Outcome::Forbidden,
            // EXDEV is a path that leaves the folder, and ENXIO is a socket.
            Some(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG | Errno::LOOP)
            | Some(Errno::XDEV | Errno::NXIO | Errno::INVAL | Errno::ILSEQ) => Outcome::Missing,
            _ => {
                let path = job.path().escape_ascii();
                tracing::debug!(%path, %error, "cannot read a file");
                Outcome::Failed
            }
        })
    }

    pub(super) fn close_idle_files(&self) {
        let mut open = self.open_files();
        let mut idle = Vec::new();
        while let Some((_, (_, used))) = open.peek_lru()
            && used.elapsed() > OPEN_FILE_IDLE_TIME
        {
            idle.extend(open.pop_lru());
        }
        // Closing a deleted file can be slow, so the lock goes first.
        drop(open);
    }

    fn look_up(&self, path: &[u8], known: Option<Version>) -> io::Result<Outcome> {
        for _ in 0..ATTEMPTS {
            let file = match self.open(path) {
                // The kernel could not rule out that a rename led a link out of the folder.
                Err(Errno::AGAIN) => continue,
                file => Arc::new(File::from(file?)),
            };
            let (now, metadata) = (SystemTime::now(), file.metadata()?);
            if metadata.is_dir() {
                return Ok(Outcome::Folder);
            } else if !metadata.is_file() {
                return Ok(Outcome::Missing);
            }
            let version = version_of(&metadata);
            self.keep_open(version, &file);
            if known == Some(version) {
                return Ok(Outcome::Unchanged);
            }
            let changed = SystemTime::UNIX_EPOCH + Duration::from_nanos(version.changed);
            if let Some(first_block) = read_block(&file, &version, 0)? {
                return Ok(Outcome::File {
                    version,
                    is_settled: changed + SETTLING_TIME < now,
                    first_block: first_block.into(),
                });
            }
        }
        Ok(Outcome::Failed)
    }

    fn read(&self, path: &[u8], version: &Version, index: u64) -> io::Result<Outcome> {
        let kept = (self.open_files().get(version)).map(|(file, _)| Arc::clone(file));
        let file = match kept {
            Some(file) => file,
            None => Arc::new(self.open(path)?.into()),
        };
        let Some(block) = read_block(&file, version, index)? else {
            return Ok(Outcome::Failed);
        };
        self.keep_open(*version, &file);
        Ok(Outcome::Block(block.into()))
    }

    fn keep_open(&self, version: Version, file: &Arc<File>) {
        if version.len > BLOCK_BYTES as u64 {
            let entry = (Arc::clone(file), Instant::now());
            // Bound to a name, so that it is closed after the lock is released.
            let _evicted = self.open_files().push(version, entry);
        }
    }

    fn open_files(&self) -> MutexGuard<'_, OpenFiles> {
        (self.open_files.lock()).unwrap_or_else(PoisonError::into_inner)
    }

    fn open(&self, path: &[u8]) -> rustix::io::Result<OwnedFd> {
        let root = rustix::fs::open(&self.root, FOLDER, Mode::empty())?;
        let inside = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
        match rustix::fs::openat2(&root, path, FILE, Mode::empty(), inside) {
            Err(Errno::NOSYS) => open_without_links(root, path),
            opened => opened,
        }
    }
}

/// For where `openat2` is missing, as it is under systemd's `DynamicUser=` or `RestrictSUIDSGID=`.
/// A path with no `..` cannot leave the folder if no link is followed.
fn open_without_links(mut parent: OwnedFd, path: &[u8]) -> rustix::io::Result<OwnedFd> {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        tracing::warn!("openat2 is not available, so symbolic links under root are not followed");
    });
    let mut names = path.split(|&byte| byte == b'/').peekable();
    while let Some(name) = names.next() {
        if name == b".." {
            return Err(Errno::XDEV);
        }
        let flags = if names.peek().is_some() { FOLDER } else { FILE };
        parent = rustix::fs::openat(&parent, name, flags | OFlags::NOFOLLOW, Mode::empty())?;
    }
    Ok(parent)
}

/// `None` if the file is no longer at `version`, so that a reply never mixes two versions.
fn read_block(file: &File, version: &Version, index: u64) -> io::Result<Option<Vec<u8>>> {
    let offsets = version.block(index);
    let mut block = vec![0; (offsets.end - offsets.start) as usize];
    match file.read_exact_at(&mut block, offsets.start) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        outcome => outcome?,
    }
    // The kernel updates a file's times before its contents, so checking afterwards is enough.
    let metadata = file.metadata()?;
    let mut current = version_of(&metadata);
    if metadata.nlink() == 0 {
        // Deleting or replacing a file changes only its status.
        current.changed = version.changed;
    }
    Ok((current == *version).then_some(block))
}

fn version_of(metadata: &Metadata) -> Version {
    let nanoseconds = |seconds: i64, fraction: i64| {
        let time = i128::from(seconds) * 1_000_000_000 + i128::from(fraction);
        time.clamp(0, u64::MAX.into()) as u64
    };
    Version {
        device: metadata.dev(),
        inode: metadata.ino(),
        len: metadata.len(),
        modified: nanoseconds(metadata.mtime(), metadata.mtime_nsec()),
        changed: nanoseconds(metadata.ctime(), metadata.ctime_nsec()),
    }
}

/// `None` for an unknown user, whom the stack's start refuses.
fn ids_of(user: &str) -> Option<(Uid, Gid)> {
    let number = user.parse::<u32>().ok();
    let account = number.map_or_else(|| User::from_name(user), |it| User::from_uid(it.into()));
    let of_account = account.ok().flatten().map(|it| (it.uid, it.gid));
    of_account.or(number.map(|number| (number.into(), number.into())))
}

#[cfg(test)]
mod tests;
