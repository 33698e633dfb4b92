//! The headers of a run of segments that differ only in their sequence number and their payload.

use crate::write::write_headers;
use crate::{Envelope, Header, HeaderLayout, MAX_HEADERS, Seq, checksum};

/// From the start of the TCP header.
const SEQ_OFFSET: usize = 4;

pub struct SegmentTemplate {
    headers: [u8; MAX_HEADERS],
    layout: HeaderLayout,
    payload_len: usize,
    /// Of the pseudo-header and the TCP header, with a sequence number of zero.
    sum: u64,
}

impl SegmentTemplate {
    /// The header's sequence number is not used.
    #[inline]
    pub fn new(
        envelope: &Envelope<'_>,
        header: &Header,
        options: &[u8],
        payload_len: usize,
    ) -> Self {
        let mut headers = [0; MAX_HEADERS];
        let header = Header {
            seq: Seq(0),
            ..*header
        };
        let written = write_headers(&mut headers, envelope, &header, options, payload_len);
        Self {
            headers,
            layout: HeaderLayout {
                tcp_start: written.tcp_start,
                text_start: written.text_start,
            },
            payload_len,
            sum: written.sum,
        }
    }

    /// Writes one frame and returns its length. `fill` copies the payload and returns its sum.
    ///
    /// # Panics
    /// If `frame` is shorter than the segment, or than [`MAX_HEADERS`].
    #[inline(always)]
    pub fn write(&self, frame: &mut [u8], seq: Seq, fill: impl FnOnce(&mut [u8]) -> u64) -> usize {
        let HeaderLayout {
            tcp_start,
            text_start,
        } = self.layout;
        // A copy of fixed length is a few stores. The payload overwrites what is too much.
        frame[..MAX_HEADERS].copy_from_slice(&self.headers);
        let (seq, end) = (seq.0.to_be_bytes(), text_start + self.payload_len);
        let sum = self.sum + u64::from(u32::from_ne_bytes(seq)) + fill(&mut frame[text_start..end]);
        let tcp = &mut frame[tcp_start..][..HeaderLayout::CHECKSUM_OFFSET + 2];
        tcp[SEQ_OFFSET..][..4].copy_from_slice(&seq);
        tcp[HeaderLayout::CHECKSUM_OFFSET..].copy_from_slice(&(!checksum::fold(sum)).to_ne_bytes());
        end
    }
}
