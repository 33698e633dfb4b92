//! Why a frame was refused.

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum ParseError {
    Malformed,
    Checksum,
    Fragment,
    /// Well formed, but neither TCP nor an ICMP error about TCP.
    Unsupported,
}
