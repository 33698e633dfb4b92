//! The few structures that threads share. None of them makes a worker wait.

pub(crate) mod directory;
pub(crate) mod doorbell;
pub(crate) mod handoff;
pub(crate) mod published;
