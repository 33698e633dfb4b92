//! Frames as a file for tcpdump and Wireshark.

/// A capture in the classic pcap format, with times in microseconds.
pub struct Capture(Vec<u8>);

impl Default for Capture {
    fn default() -> Self {
        const MAGIC: u32 = 0xa1b2_c3d4;
        const VERSION_2_4: u32 = 4 << 16 | 2;
        const SNAP_LEN: u32 = 1 << 18;
        const ETHERNET: u32 = 1;
        let header = [MAGIC, VERSION_2_4, 0, 0, SNAP_LEN, ETHERNET];
        Self(header.map(u32::to_le_bytes).concat())
    }
}

impl Capture {
    pub(crate) fn record(&mut self, micros: u64, frame: &[u8]) {
        let (seconds, micros) = ((micros / 1_000_000) as u32, (micros % 1_000_000) as u32);
        let len = frame.len() as u32;
        let header = [seconds, micros, len, len].map(u32::to_le_bytes);
        self.0.extend_from_slice(header.as_flattened());
        self.0.extend_from_slice(frame);
    }

    /// The frames, in order.
    pub fn frames(&self) -> impl Iterator<Item = &[u8]> {
        const FILE_HEADER: usize = 24;
        let mut rest = &self.0[FILE_HEADER..];
        std::iter::from_fn(move || {
            let len = u32::from_le_bytes(*rest.split_off(..16)?.last_chunk()?);
            rest.split_off(..len as usize)
        })
    }

    /// The contents of the file.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
