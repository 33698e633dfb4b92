//! The choice of congestion control.

/// A congestion control algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CongestionControl {
    /// CUBIC (RFC 9438) with HyStart++ (RFC 9406).
    #[default]
    Cubic,
    /// NewReno (RFC 5681).
    NewReno,
    /// BBR (draft-ietf-ccwg-bbr): paces at the measured rate, and tolerates random loss.
    Bbr,
}
