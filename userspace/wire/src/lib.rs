//! Internal to Shunt: Ethernet, IP, ICMP and TCP formats, and their checksums. No state.

pub mod checksum;

mod address;
mod icmp;
mod ip;
mod options;
mod parse;
mod plain;
mod segment;
mod seq;
mod write;

pub use address::{Address, FlowKey, Hop};
pub use icmp::{IcmpError, IcmpKind, write_icmp_error};
pub use options::{FastOpenCookie, OptionList, Options, SynOptions, TcpOption, Timestamps};
pub use parse::{Checksums, Packet, ParseError, parse};
pub use plain::PlainSegment;
pub use segment::{Ecn, Flags, Header, Segment};
pub use seq::{Seq, SeqRange};
pub use write::{Envelope, MAX_LINK_HEADER, write_segment, write_segment_with};

/// Asks the CPU to start loading the cache lines of `value`.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    prefetch_start::<T, { usize::MAX }>(value);
}

/// The same for no more than its first `BYTES`.
#[inline(always)]
pub fn prefetch_start<T, const BYTES: usize>(value: &T) {
    const LINE: usize = 64;
    for offset in (0..size_of::<T>().min(BYTES)).step_by(LINE) {
        prefetch_line(std::ptr::from_ref(value).cast::<u8>().wrapping_add(offset));
    }
}

#[inline(always)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither faults nor changes memory, flags or the stack.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
