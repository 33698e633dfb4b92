//! The capture of one interface, as pcapng blocks.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriteError, PcapNgWriter};
use shunt::Direction;
use shunt_ipc::inspect::Frame;

const SNAPSHOT_LEN: u32 = 1 << 18;

pub struct Writer<W: Write>(PcapNgWriter<W>);

/// A closed pipe or a full disk keeps its own kind and message.
fn into_io_error(error: PcapNgWriteError) -> io::Error {
    match error {
        PcapNgWriteError::Io(error) => error,
        other => io::Error::other(other),
    }
}

impl<W: Write> Writer<W> {
    pub fn new(out: W, interface: &str) -> io::Result<Self> {
        let mut writer = Self(PcapNgWriter::new(out).map_err(into_io_error)?);
        writer.write(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: SNAPSHOT_LEN,
            options: vec![
                InterfaceDescriptionOption::IfName(interface.into()),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ],
        })?;
        Ok(writer)
    }

    pub fn frame(&mut self, frame: &Frame) -> io::Result<()> {
        let flags = match frame.direction {
            Direction::Received => 1,
            Direction::Sent => 2,
        };
        self.write(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: Duration::from_nanos(frame.unix_nanos),
            original_len: frame.bytes.len() as u32,
            data: frame.bytes[..].into(),
            options: vec![EnhancedPacketOption::Flags(flags)],
        })
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.get_mut().flush()
    }

    pub fn finish(mut self, missed: u64) -> io::Result<()> {
        self.write(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            options: vec![InterfaceStatisticsOption::IsbOsDrop(missed)],
        })?;
        self.flush()
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        self.0.write_pcapng_block(block).map_err(into_io_error)?;
        Ok(())
    }
}
