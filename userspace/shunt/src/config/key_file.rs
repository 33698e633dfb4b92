//! Reads files that hold secrets.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;

use super::values::Problem;

const LONGEST: u64 = 4096;
const GROUP_AND_OTHERS: u32 = 0o077;
const MAKE_ONE: &str = "make one with `(umask 077; head -c 32 /dev/urandom | base64 > FILE)`";

/// The secret that `cookie-key-file` names.
pub(crate) fn read(path: &str) -> Result<Vec<u8>, Problem> {
    let secret = read_private(path, LONGEST, MAKE_ONE)?;
    // Copies of a key in text often differ in their line ending.
    let text = secret.trim_ascii();
    if text.iter().all(u8::is_ascii_graphic) {
        return Ok(text.to_vec());
    }
    Ok(secret)
}

/// A plain file that only its owner can read. `remedy` says how to make one.
pub(super) fn read_private(path: &str, longest: u64, remedy: &str) -> Result<Vec<u8>, Problem> {
    let unreadable = |error: io::Error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            format!("cannot read it ({error}): run as its owner, or with sudo")
        }
        _ => format!("cannot read it ({error}): check the path, or {remedy}"),
    };
    // Opening a pipe would wait for a writer, and a device would give each host another key.
    if !fs::metadata(path).map_err(unreadable)?.is_file() {
        return Err(format!("that is not a plain file: {remedy}").into());
    }
    let file = File::open(path).map_err(unreadable)?;
    let mode = file.metadata().map_err(unreadable)?.permissions().mode() & 0o777;
    if mode & GROUP_AND_OTHERS != 0 {
        let problem =
            format!("others can read or change it (mode {mode:o}): run `chmod 600` on it");
        return Err(problem.into());
    }
    let mut secret = Vec::new();
    let length = file.take(longest + 1).read_to_end(&mut secret);
    if length.map_err(unreadable)? as u64 > longest {
        return Err(format!("that is too long for a key: {remedy}").into());
    }
    Ok(secret)
}
