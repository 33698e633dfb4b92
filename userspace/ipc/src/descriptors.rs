//! The descriptors that a client keeps for itself.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;

static HOOK: OnceLock<fn(OwnedFd) -> OwnedFd> = OnceLock::new();

/// Has `hook` see each descriptor that the client is about to keep. A program that does not know
/// of the client needs them moved out of its way. The result must be close-on-exec.
pub fn set_hook(hook: fn(OwnedFd) -> OwnedFd) {
    HOOK.get_or_init(|| hook);
}

pub(crate) fn keep(descriptor: impl Into<OwnedFd>) -> OwnedFd {
    match HOOK.get() {
        Some(hook) => hook(descriptor.into()),
        None => descriptor.into(),
    }
}
