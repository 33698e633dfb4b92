//! Frames as a file for tcpdump and Wireshark.

use std::io::Write;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapWriter};

/// Frames in the order that they were sent, each with its time.
#[derive(Default, PartialEq, Eq)]
pub struct Capture(Vec<(Duration, Vec<u8>)>);

impl Capture {
    pub(crate) fn record(&mut self, micros: u64, frame: &[u8]) {
        self.0.push((Duration::from_micros(micros), frame.to_vec()));
    }

    pub fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(_, frame)| &frame[..])
    }

    /// Writes the classic pcap format.
    pub fn write(&self, out: impl Write) -> Result<(), Box<dyn std::error::Error>> {
        let mut writer = PcapWriter::new(out)?;
        for (time, frame) in &self.0 {
            writer.write_packet(&PcapPacket::new(*time, frame.len() as u32, &frame[..])?)?;
        }
        Ok(writer.into_inner().flush()?)
    }
}
