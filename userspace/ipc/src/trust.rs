//! Who is at the other end of an abstract socket, whose name any local user can take.

use std::os::fd::AsFd;
use std::{fs, io};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Uid, geteuid};

/// As it was when it connected, or began to listen.
pub struct Peer {
    pub user: Uid,
    /// A process in another PID namespace has no number here.
    pub process: Option<i32>,
}

impl Peer {
    pub fn of(stream: &impl AsFd) -> io::Result<Self> {
        let credentials = getsockopt(stream, PeerCredentials)?;
        Ok(Self {
            user: credentials.uid().into(),
            process: Some(credentials.pid()).filter(|pid| *pid != 0),
        })
    }

    pub fn is_root_or(&self, user: Uid) -> bool {
        self.user == user || self.user.is_root()
    }

    /// Refuses a listener that is neither root's nor ours, unless we are root and can see that it
    /// runs a stack.
    pub(crate) fn check_server(&self, interface: &str, socket: &str) -> io::Result<()> {
        let (us, user) = (geteuid(), self.user);
        if self.is_root_or(us) {
            return Ok(());
        }
        let problem = match us.is_root().then(|| self.holds_an_xdp_program()) {
            None => format!("the server on {interface} belongs to user {user}: run this with sudo"),
            Some(Ok(true)) => return Ok(()),
            Some(Ok(false)) => format!(
                "a process of user {user} that runs no stack holds the socket @{socket}: \
                 find it with `ss -xlp`, and end it"
            ),
            Some(Err(error)) => format!(
                "cannot see whether user {user}, who holds the socket @{socket}, runs a \
                 stack ({error}): run this as that user, or on the host with CAP_SYS_PTRACE"
            ),
        };
        Err(io::Error::new(io::ErrorKind::PermissionDenied, problem))
    }

    /// Only a process that was trusted with the host's network can have attached a program.
    fn holds_an_xdp_program(&self) -> io::Result<bool> {
        let hidden = || io::Error::other("it is in another PID namespace");
        let process = format!("/proc/{}", self.process.ok_or_else(hidden)?);
        // The listener may have outlived its process, whose number another user's now has.
        let status = fs::read_to_string(format!("{process}/status"))?;
        let users = status.lines().find_map(|line| line.strip_prefix("Uid:"));
        if users.and_then(|users| users.split_whitespace().nth(1)) != Some(&self.user.to_string()) {
            return Ok(false);
        }
        for descriptor in fs::read_dir(format!("{process}/fd"))? {
            let descriptor = descriptor?;
            // Other kinds of descriptor can show text of their owner's choice in `fdinfo`.
            let target = match fs::read_link(descriptor.path()) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                target => target?,
            };
            let proof = match target.to_str() {
                Some("anon_inode:bpf_link" | "anon_inode:bpf-link") => "link_type:\txdp\n",
                // An extension, as runs in a dispatcher.
                Some("anon_inode:bpf-prog") => "prog_type:\t28\n",
                _ => continue,
            };
            let details = format!("{process}/fdinfo/{}", descriptor.file_name().display());
            if fs::read_to_string(details)?.contains(proof) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Root listens to any user's server, whose words must not be able to drive a terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "?")
}
