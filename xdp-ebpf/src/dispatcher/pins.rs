//! libxdp's directory in the BPF file system, and its lock.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use crate::{Error, sys};

const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const LOCK_PAUSE: Duration = Duration::from_millis(5);

/// The mount point, which must be writable.
pub(super) fn bpffs() -> Result<PathBuf, Error> {
    let path = PathBuf::from(env::var_os("LIBXDP_BPFFS").unwrap_or_else(|| "/sys/fs/bpf".into()));
    match sys::check_bpffs(&path) {
        Ok(()) => Ok(path),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::Sharing(format!(
            "no BPF file system is mounted on {0}: run `sudo mount -t bpf bpf {0}`, or in a \
             container mount the host's",
            path.display()
        ))),
        Err(_) => Err(Error::SharingPrivilege),
    }
}

/// While this exists, no other tool reads or changes pins.
pub(super) struct Pins {
    root: PathBuf,
    lock: File,
}

impl Pins {
    pub(super) fn lock() -> Result<Self, Error> {
        let root = bpffs()?.join("xdp");
        let lock = make_directory(&root).and_then(|()| File::open(&root));
        let lock = lock.map_err(|_| Error::SharingPrivilege)?;
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Self { root, lock }),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    thread::sleep(LOCK_PAUSE);
                }
                Err(error) => {
                    return Err(Error::Sharing(format!(
                        "cannot lock {} ({error}): `lslocks` names the process that holds it",
                        root.display()
                    )));
                }
            }
        }
    }

    pub(super) fn directory(&self, ifindex: u32, dispatcher: u32) -> PathBuf {
        self.root.join(format!("dispatch-{ifindex}-{dispatcher}"))
    }
}

/// Closing is not enough while a forked child still has a copy of the descriptor.
impl Drop for Pins {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

pub(super) fn make_directory(path: &Path) -> io::Result<()> {
    (fs::DirBuilder::new().recursive(true).mode(0o700)).create(path)
}

pub(super) fn program_pin(directory: &Path, slot: usize) -> PathBuf {
    directory.join(format!("prog{slot}-prog"))
}

pub(super) fn link_pin(directory: &Path, slot: usize) -> PathBuf {
    directory.join(format!("prog{slot}-link"))
}
