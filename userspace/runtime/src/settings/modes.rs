//! The choices that a `Builder` offers.

use std::fmt;

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AttachMode {
    /// In the driver, before the kernel's stack sees the frame.
    Native,
    /// In the kernel's receive path. This works with every driver, and is slower.
    Generic,
}

/// How frames get between the interface and a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CopyMode {
    /// The kernel copies each frame. This works with every driver.
    Copy,
    /// The NIC reads and writes the worker's memory.
    ZeroCopy,
}

/// When a SYN is answered with a cookie, so that nothing is stored until the handshake completes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SynCookies {
    /// In a worker, while its table of half-open connections is full. In the XDP program, during
    /// a flood.
    #[default]
    Auto,
    /// For every SYN.
    Always,
    /// Never. A worker then drops SYNs while its table of half-open connections is full.
    Never,
}

impl fmt::Display for AttachMode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

impl fmt::Display for CopyMode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Copy => "copy",
            Self::ZeroCopy => "zero-copy",
        })
    }
}
