//! The network namespace of the calling thread.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

const OWN_NAMESPACE: &str = "/proc/thread-self/ns/net";

thread_local! {
    /// The last namespace's inode and cookie. The file keeps another from getting that inode.
    static LAST: RefCell<Option<(u64, u64, File)>> = const { RefCell::new(None) };
}

/// A number that no other network namespace ever has, or 0 for all before Linux 5.14.
///
/// A thread can change its namespace at any time, so the inode is looked up on every call.
pub(super) fn namespace() -> io::Result<u64> {
    let Ok(inode) = fs::metadata(OWN_NAMESPACE).map(|it| it.ino()) else {
        return read_cookie();
    };
    let cached = LAST.try_with(|last| match &mut *last.borrow_mut() {
        Some((known, cookie, _)) if *known == inode => Ok(*cookie),
        last => Ok(last
            .insert((inode, read_cookie()?, File::open(OWN_NAMESPACE)?))
            .1),
    });
    cached.unwrap_or_else(|_| read_cookie())
}

fn read_cookie() -> io::Result<u64> {
    Ok(shunt_runtime::namespace_of(&UnixDatagram::unbound()?))
}
