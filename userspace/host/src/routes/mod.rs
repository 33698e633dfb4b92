//! Routes. The kernel chooses them, and we only work out for which flows one answer holds.

pub(crate) mod classes;
pub(crate) mod messages;
pub(crate) mod routed;
