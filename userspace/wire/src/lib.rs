//! Internal to Shunt: Ethernet, IP, ICMP and TCP formats, and their checksums. No state.

pub mod checksum;
pub mod md5;

mod address;
mod checksum_offload;
mod error;
mod icmp;
mod ip;
mod large;
mod options;
mod parse;
mod predicted;
mod segment;
mod seq;
mod template;
mod write;

pub use address::{Address, FlowKey, Hop};
pub use checksum_offload::leave_checksum_to_nic;
pub use error::ParseError;
pub use icmp::{IcmpError, IcmpKind, write_icmp_error};
pub use large::{HeaderLayout, LargeSegment, MAX_HEADERS};
pub use options::{FastOpenCookie, OptionList, Options, SynOptions, TcpOption, Timestamps};
pub use parse::{Checksums, Packet, parse};
pub use predicted::{PredictedSegment, peek_flow};
pub use segment::{Ecn, Flags, Header, Segment};
pub use seq::{Seq, SeqRange};
pub use template::SegmentTemplate;
pub use write::{Envelope, MAX_LINK_HEADER, write_segment, write_segment_with};
