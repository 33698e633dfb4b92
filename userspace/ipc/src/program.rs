//! Finding a program, and what would keep the preload library out of it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fmt};

use nix::unistd::{getgid, getuid};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, NativeEndian, Object, ReadCache};
use rustix::fs::{Access, StatVfsMountFlags, access, getxattr, statvfs};

/// What `execvp` searches if `PATH` is not set.
const DEFAULT_PATH: &str = "/bin:/usr/bin";
/// The kernel's limits on `#!` lines.
const MOST_INTERPRETERS: usize = 5;
const LONGEST_LINE: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Static,
    Go,
    Privileged,
    /// Its loader would complain about the library, or refuse to start it.
    OtherPlatform,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Static => "is statically linked and loads no library",
            Self::Go => "is a Go program and makes its own system calls",
            Self::Privileged => {
                "is setuid, setgid or has file capabilities, and ignores LD_PRELOAD"
            }
            Self::OtherPlatform => "is built for another architecture or C library",
        })
    }
}

/// Searches as `execvp` does. The result has a slash, so it is not searched for again.
pub fn find(name: &OsStr) -> io::Result<PathBuf> {
    let executable = |path: PathBuf| {
        access(&path, Access::EXEC_OK)?;
        match path.is_file() {
            true => Ok(path),
            false => Err(io::Error::from_raw_os_error(libc::EACCES)),
        }
    };
    if name.is_empty() || name.as_bytes().contains(&b'/') {
        return executable(name.into());
    }
    let mut failure = io::Error::from_raw_os_error(libc::ENOENT);
    for folder in env::split_paths(&env::var_os("PATH").unwrap_or(DEFAULT_PATH.into())) {
        let path = Path::new(".").join(folder).join(name);
        let exists = path.exists();
        match executable(path) {
            Err(error) if exists => failure = error,
            Err(_) => {}
            found => return found,
        }
    }
    Err(failure)
}

/// For a script, it is that of the interpreter. A file that cannot be read shows none.
pub fn obstacle(path: &Path) -> Option<Obstacle> {
    let mut path = path.to_owned();
    for _ in 0..MOST_INTERPRETERS {
        match interpreter_of(&path) {
            Some(interpreter) => path = interpreter,
            None => break,
        }
    }
    if !path.is_file() {
        return None;
    }
    let linkage = Linkage::of(&path);
    let ours = Linkage::of("/proc/self/exe".as_ref());
    match linkage.zip(ours) {
        Some((its, _)) if its.is_go => Some(Obstacle::Go),
        Some((its, ours)) if its.architecture != ours.architecture || its.uses_musl => {
            Some(Obstacle::OtherPlatform)
        }
        Some((its, _)) if !its.has_loader => Some(Obstacle::Static),
        _ => gains_privileges(&path).then_some(Obstacle::Privileged),
    }
}

fn interpreter_of(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    // Opening a FIFO would block.
    let file = script.is_file().then(|| File::open(script))?.ok()?;
    file.take(LONGEST_LINE).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|it| *it == b'\n').next()?;
    let mut words = line.split(u8::is_ascii_whitespace);
    Some(OsStr::from_bytes(words.find(|word| !word.is_empty())?).into())
}

/// Whether the kernel would tell the loader to distrust the environment.
fn gains_privileges(path: &Path) -> bool {
    let honours_modes =
        statvfs(path).is_ok_and(|it| !it.f_flag.contains(StatVfsMountFlags::NOSUID));
    let changes_ids = path.metadata().is_ok_and(|file| {
        let setgid = libc::S_ISGID | libc::S_IXGRP;
        file.mode() & libc::S_ISUID != 0 && file.uid() != getuid().as_raw()
            || file.mode() & setgid == setgid && file.gid() != getgid().as_raw()
    });
    let has_capabilities = getxattr(path, "security.capability", &mut [0u8; 64]).is_ok();
    honours_modes && (changes_ids || has_capabilities && !getuid().is_root())
}

struct Linkage {
    architecture: Architecture,
    has_loader: bool,
    uses_musl: bool,
    is_go: bool,
}

impl Linkage {
    fn of(path: &Path) -> Option<Self> {
        let data = &ReadCache::new(File::open(path).ok()?);
        if object::FileKind::parse(data).ok()? == object::FileKind::Elf32 {
            return Some(Self {
                architecture: Architecture::Unknown,
                has_loader: true,
                uses_musl: false,
                is_go: false,
            });
        }
        let file = ElfFile64::<NativeEndian, _>::parse(data).ok()?;
        let mut segments = file.elf_program_headers().iter();
        let loader = segments.find_map(|it| it.interpreter(file.endian(), data).ok()?);
        let go_sections = [".go.buildinfo", ".note.go.buildid"];
        Some(Self {
            architecture: file.architecture(),
            has_loader: loader.is_some(),
            uses_musl: loader.is_some_and(|it| String::from_utf8_lossy(it).contains("ld-musl")),
            is_go: (go_sections.iter()).any(|name| file.section_by_name(name).is_some()),
        })
    }
}
