//! Finding the preload library, at a path from which the program and its children can load it.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, process};

use nix::unistd::geteuid;
use rustix::fs::{StatVfsMountFlags, statvfs};

const STEM: &str = "libshunt_preload";
/// Empty in a debug build.
static CARRIED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libshunt_preload.so"));
/// They separate the entries of `LD_PRELOAD`, which has no quoting.
const SEPARATORS: [u8; 2] = [b' ', b':'];

pub(super) fn find() -> io::Result<PathBuf> {
    let (program, name) = (env::current_exe()?, format!("{STEM}.so"));
    let places = [name.clone(), format!("../lib/shunt/{name}")];
    let mut places = places.iter().map(|place| program.with_file_name(place));
    match places.find_map(|path| path.canonicalize().ok()) {
        Some(path) if is_loadable(&path) => Ok(path),
        Some(path) => cached_copy(&fs::read(path)?),
        None if !CARRIED.is_empty() => cached_copy(CARRIED),
        None => Err(io::Error::other(format!(
            "{name} is not beside {}: build it with `cargo build -p shunt-preload`",
            program.display()
        ))),
    }
}

/// The user's own libraries come first, so that one which wraps a call still sees it. An outer
/// `shunt run` has left its library in the list, and two copies must not be loaded.
pub(super) fn preload_list(library: &Path) -> OsString {
    let given = env::var_os("LD_PRELOAD").unwrap_or_default();
    let is_ours = |entry: &OsStr| {
        let name = Path::new(entry).file_name().unwrap_or_default();
        name.as_bytes().starts_with(STEM.as_bytes())
    };
    let entries = given.as_bytes().split(|byte| SEPARATORS.contains(byte));
    let kept = (entries.map(OsStr::from_bytes)).filter(|it| !it.is_empty() && !is_ours(it));
    Vec::from_iter(kept.chain([library.as_os_str()])).join(OsStr::new(":"))
}

/// Root's program can become any user before it runs another, and so all users need access.
fn is_loadable(library: &Path) -> bool {
    let allows = |path: &Path, bit| path.metadata().is_ok_and(|it| it.mode() & bit != 0);
    let is_public = allows(library, libc::S_IROTH)
        && (library.ancestors().skip(1)).all(|folder| allows(folder, libc::S_IXOTH));
    // The loader expands names that begin with a dollar sign.
    let is_plain = |byte: &u8| !SEPARATORS.contains(byte) && *byte != b'$';
    (is_public || !geteuid().is_root())
        && library.as_os_str().as_bytes().iter().all(is_plain)
        && statvfs(library).is_ok_and(|it| !it.f_flag.contains(StatVfsMountFlags::NOEXEC))
}

/// The name depends on the contents, so a running program keeps the version that it started with.
fn cached_copy(contents: &[u8]) -> io::Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    hasher.write(contents);
    let name = format!("{STEM}-{:016x}.so", hasher.finish());
    let of_user = env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let of_user = of_user.or_else(|| Some(env::home_dir()?.join(".cache")));
    let folders = [
        Some("/var/cache/shunt".into()),
        of_user.map(|folder| folder.join("shunt")),
        Some(env::temp_dir().join(format!("shunt-{}", geteuid()))),
    ];
    let mut failures = Vec::new();
    for folder in folders.into_iter().flatten().filter(|it| it.is_absolute()) {
        match copy_into(&folder, &name, contents) {
            Ok(path) => return Ok(path),
            Err(error) => failures.push(format!("{}: {error}", folder.display())),
        }
    }
    Err(io::Error::other(format!(
        "there is no place for {STEM}.so ({}): set XDG_CACHE_HOME to a folder that this user \
         owns, or install the package",
        failures.join("; ")
    )))
}

fn copy_into(folder: &Path, name: &str, contents: &[u8]) -> io::Result<PathBuf> {
    let parent = folder.parent().unwrap_or(folder);
    // Only `.cache` is made, and never a home folder.
    let _ = fs::DirBuilder::new().mode(0o755).create(parent);
    if fs::DirBuilder::new().mode(0o700).create(folder).is_ok() {
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    let folder = &parent
        .canonicalize()?
        .join(folder.file_name().unwrap_or_default());
    if !is_protected(folder)? {
        return Err(io::Error::other("another user could change it"));
    }
    let path = folder.join(name);
    if !fs::read(&path).is_ok_and(|found| found == contents) {
        let partial = folder.join(format!("{name}.{}", process::id()));
        let written = File::create(&partial).and_then(|mut file| {
            file.write_all(contents)?;
            file.set_permissions(Permissions::from_mode(0o644))?;
            fs::rename(&partial, &path)
        });
        written.inspect_err(|_| drop(fs::remove_file(&partial)))?;
    }
    match is_loadable(&path) {
        true => Ok(path),
        false => Err(io::Error::other("programs could not load it from there")),
    }
}

/// Whether only root and this user can change what is in `folder`, which is no link.
fn is_protected(folder: &Path) -> io::Result<bool> {
    for path in folder.ancestors() {
        let it = path.symlink_metadata()?;
        let is_shared = it.mode() & (libc::S_IWGRP | libc::S_IWOTH) != 0;
        let is_sticky_parent = path != folder && it.mode() & libc::S_ISVTX != 0;
        let is_trusted = [0, geteuid().as_raw()].contains(&it.uid());
        if !it.is_dir() || !is_trusted || is_shared && !is_sticky_parent {
            return Ok(false);
        }
    }
    Ok(true)
}
