//! Who may attach, by the credentials of the control socket.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Gid, Group, Uid, geteuid};

/// Linux's `NGROUPS_MAX`.
const MOST_GROUPS: usize = 1 << 16;

pub(super) struct Access {
    /// The user who started the daemon. One that it became may be shared with other services.
    pub(super) owner: Uid,
    group: Option<(Gid, String)>,
}

impl Access {
    /// Call before privileges are given up. A number needs no entry in the group database.
    pub(super) fn new(group: Option<&str>) -> io::Result<Self> {
        let find =
            |name: &str| {
                let named = Group::from_name(name).ok().flatten().map(|group| group.gid);
                let gid = named.or(name.parse().ok().map(Gid::from_raw)).ok_or_else(|| {
                let message = format!(
                    "there is no group {name:?}: create it with `groupadd`, or choose one that \
                     `getent group` lists"
                );
                io::Error::new(ErrorKind::NotFound, message)
            })?;
                io::Result::Ok((gid, name.to_owned()))
            };
        Ok(Self {
            owner: geteuid(),
            group: group.map(find).transpose()?,
        })
    }

    pub(super) fn is_administrator(&self, user: Uid) -> bool {
        user.is_root() || user == self.owner
    }

    /// Returns the user and the process at the other end, if it may attach.
    pub(super) fn admit(&self, socket: &impl AsFd) -> io::Result<(Uid, u32)> {
        let peer = getsockopt(socket, PeerCredentials)?;
        let user = Uid::from_raw(peer.uid());
        let is_member = |(gid, _): &(Gid, _)| peer.gid() == gid.as_raw() || has_group(socket, *gid);
        if self.is_administrator(user) || self.group.as_ref().is_some_and(is_member) {
            return Ok((user, peer.pid().cast_unsigned()));
        }
        let remedy = match &self.group {
            Some((_, name)) => format!("add the user to {name}, the daemon's `--group`"),
            None => "start the daemon with `--group` and a group that has this user".to_owned(),
        };
        let message = format!("user {user} may not attach to the daemon: {remedy}");
        Err(io::Error::new(ErrorKind::PermissionDenied, message))
    }
}

/// Whether the peer had this supplementary group when it connected.
fn has_group(socket: &impl AsFd, gid: Gid) -> bool {
    let mut groups: Vec<libc::gid_t> = vec![0; MOST_GROUPS];
    let mut len = size_of_val(&groups[..]) as libc::socklen_t;
    let (socket, value) = (socket.as_fd().as_raw_fd(), groups.as_mut_ptr().cast());
    let (level, name) = (libc::SOL_SOCKET, libc::SO_PEERGROUPS);
    // SAFETY: the kernel writes no more than `len` bytes to `groups`.
    let result = unsafe { libc::getsockopt(socket, level, name, value, &mut len) };
    result == 0 && groups[..len as usize / size_of::<libc::gid_t>()].contains(&gid.as_raw())
}
