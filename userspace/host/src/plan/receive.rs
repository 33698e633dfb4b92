//! What the frames look like that a device gives the program. This follows from the attach mode.

use shunt_wire::Checksums;
use shunt_xdp::Mode;

use super::topology::Member;
use crate::drivers::PartialChecksums;
use crate::links::Kind;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiveFormat {
    /// A frame can hold many segments, up to 64 KiB in all.
    pub merged: bool,
    /// A checksum field can hold only the sum of the pseudo-header.
    pub partial_checksums: bool,
}

impl ReceiveFormat {
    /// A generic program turns GRO, LRO and hardware GRO off, but only on its own device and only
    /// where they can be changed. It turns off neither TSO nor a hypervisor's checksum offload.
    pub(super) fn of(member: &Member<'_>, mode: Mode) -> Self {
        let (device, driver) = (member.device, member.device.traits());
        let (is_software, is_generic) = (member.link.kind != Kind::Hardware, mode == Mode::Generic);
        let is_fed_from_below = is_software || driver.shares_with_vf;
        let is_partial = match driver.partial_checksums {
            PartialChecksums::Never => false,
            PartialChecksums::InGenericMode => is_generic,
            PartialChecksums::Always => true,
        };
        Self {
            merged: is_generic && (is_fed_from_below || device.coalescing.is_fixed),
            // Senders on this host leave checksums for hardware to finish, and so does GRO.
            partial_checksums: is_partial || is_software || is_generic && is_fed_from_below,
        }
    }

    pub(super) fn or(self, other: Self) -> Self {
        Self {
            merged: self.merged || other.merged,
            partial_checksums: self.partial_checksums || other.partial_checksums,
        }
    }

    pub(super) fn checksums(self) -> Checksums {
        match self.partial_checksums {
            true => Checksums::AcceptUnfinished,
            false => Checksums::Verify,
        }
    }
}
