//! The one decision of how to serve on a host: a pure function of its facts and the settings.

mod checks;
mod modes;
mod receive;
mod topology;
mod workers;

use shunt_wire::{Checksums, LargeSegment, MAX_HEADERS};
use shunt_xdp::Mode;
use shunt_xsk::{CopyMode, LINK_OVERHEAD, Options};

pub use self::modes::Program;
use self::receive::ReceiveFormat;
use self::topology::{Member, Topology};
pub use self::workers::LargeSegments;
use crate::drivers::{Driver, FRAMES_PER_DESCRIPTOR, Version};
use crate::facts::Facts;
use crate::finding::Finding;
use crate::links::{Kind, Link, Mac};
use crate::rss::Rss;

/// From this version on, a socket takes its queue's NAPI ID when it is bound, and not from a frame.
const NAPI_ID_AT_BIND: Version = (6, 14);
/// A worker's receive frames are split between its queues, but none gets fewer than this.
const MIN_RECEIVE_FRAMES: u32 = 1024;
/// For a queue that does not send. It will if a replacement has more workers.
const SPARE_TRANSMIT_FRAMES: u32 = 512;

/// The settings that bear on the plan. `None` leaves the choice to it.
#[derive(Clone, Debug, Default)]
pub struct RequestedOptions {
    pub cpus: Option<Vec<usize>>,
    pub attach_mode: Option<Mode>,
    pub copy_mode: Option<CopyMode>,
    pub frame_size: Option<u32>,
    /// For each worker.
    pub receive_frames: Option<u32>,
    pub huge_pages: bool,
    pub busy_poll: bool,
    /// Compute all checksums, even where the driver offers to.
    pub software_checksums: bool,
    /// The XDP program is to answer every SYN.
    pub always_xdp_cookies: bool,
    /// Attach through a dispatcher even where there is none yet.
    pub share_xdp: bool,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub requested: RequestedOptions,
    /// The tag that the interface's frames have on the devices.
    pub vlan: Option<u16>,
    /// A device already has a dispatcher of libxdp's on its XDP hook.
    pub finds_dispatcher: bool,
    /// The CPU of each worker. Queue `q` of each device is worker `q % cpus.len()`'s.
    pub cpus: Vec<usize>,
    /// How the devices spread flows over their queues, if all show that and do it alike.
    pub rss: Option<Rss>,
    /// What all queues have in common.
    pub frames: Options,
    pub checksums: Checksums,
    /// A socket that has no NAPI ID once it is bound will never have one.
    pub napi_id_is_set_at_bind: bool,
    pub devices: Vec<DevicePlan>,
}

/// One of the devices on which the interface's frames come and go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DevicePlan {
    pub link: Link,
    /// The addresses at which the interface receives on it.
    pub macs: [Mac; 2],
    pub program: Program,
    /// The mode that the program has, or is expected to get.
    pub attach_mode: Mode,
    receives: ReceiveFormat,
    pub driver: &'static Driver,
    pub queues: u32,
    /// Those on which a socket can send.
    pub transmit_queues: u32,
    /// Of the queue through which a worker sends. Its others need fewer transmit frames.
    pub frames: Options,
    /// The interface sends through it now.
    pub transmits: bool,
    /// It hides VLAN tags that the program must see.
    pub must_keep_tags: bool,
    /// By worker.
    pub large_segments: Vec<LargeSegments>,
}

impl Plan {
    /// The plan, and what each check found. The plan holds only if none failed.
    pub fn examine(facts: &Facts, requested: &RequestedOptions) -> (Self, Vec<Finding>) {
        let topology = Topology::of(facts, requested);
        let format =
            |member| ReceiveFormat::of(member, modes::attach_mode(facts, requested, member));
        let formats = topology.members.iter().map(format);
        let receives = formats.fold(ReceiveFormat::default(), ReceiveFormat::or);
        let cpus = workers::choose_cpus(facts, requested, &topology);
        let mut plan = Self {
            requested: requested.clone(),
            vlan: topology.vlan,
            finds_dispatcher: (topology.members.iter()).any(|it| it.device.hook.mode().is_some()),
            rss: workers::common_rss(&topology, cpus.len()),
            cpus,
            frames: choose_frames(facts, requested, &topology, receives),
            checksums: receives.checksums(),
            napi_id_is_set_at_bind: facts.machine.kernel >= NAPI_ID_AT_BIND,
            devices: Vec::new(),
        };
        plan.devices = plan.devices_now(facts);
        let findings = checks::all(facts, &topology, &plan);
        (plan, findings)
    }

    /// The plan with its warnings, or the first failure.
    pub fn make(
        facts: &Facts,
        requested: &RequestedOptions,
    ) -> Result<(Self, Vec<Finding>), Finding> {
        let (plan, mut findings) = Self::examine(facts, requested);
        findings.retain(|finding| finding.fix.is_some());
        match findings.iter().position(Finding::is_failure) {
            Some(failure) => Err(findings.swap_remove(failure)),
            None => Ok((plan, findings)),
        }
    }

    /// Whether the plan is still the right one, now that the facts have the modes that were attached.
    pub fn suits(&self, facts: &Facts) -> bool {
        let new = Self::examine(facts, &self.requested).0;
        let frames = |plan: &Self| Vec::from_iter(plan.devices.iter().map(|device| device.frames));
        (frames(&new), new.checksums) == (frames(self), self.checksums)
    }

    /// Whether the workers can read every frame of a device that was not there at the start.
    pub fn can_receive_from(&self, facts: &Facts, device: u32) -> bool {
        let mut devices = self.devices_now(facts).into_iter();
        let receives = devices.find(|plan| plan.link.index == device);
        let receives = receives.map(|plan| plan.receives).unwrap_or_default();
        (self.frames.merged || !receives.merged)
            && (self.checksums != Checksums::Verify || !receives.partial_checksums)
    }

    /// The devices for a host that has changed, with the workers and frames as they are.
    pub fn devices_now(&self, facts: &Facts) -> Vec<DevicePlan> {
        let topology = Topology::of(facts, &self.requested);
        let plan = |member: &Member<'_>| self.device(facts, member, topology.tags_matter);
        topology.members.iter().map(plan).collect()
    }

    /// Why a device that the plan has in copy mode cannot have zero-copy.
    pub fn zero_copy_obstacle(&self, facts: &Facts, device: u32) -> Option<Finding> {
        let topology = Topology::of(facts, &self.requested);
        let member = topology
            .members
            .iter()
            .find(|member| member.link.index == device)?;
        modes::zero_copy_obstacle(facts, &self.requested, member, self.frames.frame_size)
    }

    /// Whether the program is attached through a dispatcher, on every device.
    pub fn shares_hook(&self) -> bool {
        self.finds_dispatcher || self.requested.share_xdp
    }

    /// Our MSS follows from this, so peers send nothing that a frame cannot hold.
    pub fn mtu(&self, interface: &Link) -> u16 {
        (interface.mtu as usize).min(self.frames.frame_capacity() - LINK_OVERHEAD) as u16
    }

    fn device(&self, facts: &Facts, member: &Member<'_>, tags_matter: bool) -> DevicePlan {
        let (device, driver) = (member.device, member.device.traits());
        let mode = modes::copy_mode(facts, &self.requested, member, self.frames.frame_size);
        let queues_each = device
            .queues
            .receive
            .div_ceil(self.cpus.len().max(1) as u32);
        let for_ring = match mode {
            CopyMode::ZeroCopy => FRAMES_PER_DESCRIPTOR * device.receive_ring,
            CopyMode::Copy => 0,
        };
        let share = self.frames.receive_frames / queues_each.max(1);
        let is_direct_member = member.link.master == Some(facts.interface.index);
        let own_mac = member.link.mac.filter(|_| is_direct_member);
        let attach_mode = modes::attach_mode(facts, &self.requested, member);
        let has_tso = device.offloads.tso && allows_large_segments(facts);
        let large_segments = |worker| match has_tso {
            true => LargeSegments::of(member, &self.cpus, worker),
            false => LargeSegments::Unusable,
        };
        DevicePlan {
            attach_mode,
            receives: ReceiveFormat::of(member, attach_mode),
            link: member.link.clone(),
            macs: [facts.interface.mac, own_mac.or(facts.interface.mac)]
                .map(Option::unwrap_or_default),
            program: modes::program(facts, &self.requested, member),
            driver,
            queues: device.queues.receive,
            transmit_queues: device.queues.transmit.min(device.queues.receive),
            frames: Options {
                mode,
                receive_frames: share.max(MIN_RECEIVE_FRAMES).max(for_ring),
                kick_runs_driver: driver.wakes_only_transmit,
                checksum_offload: device.xdp.tx_checksum && !self.requested.software_checksums,
                ..self.frames
            },
            transmits: member.transmits,
            must_keep_tags: tags_matter && device.offloads.strips_vlan_tags,
            large_segments: (0..self.cpus.len()).map(large_segments).collect(),
        }
    }
}

/// The kernel does not hold a packet socket to the limits of each link that a segment goes through.
fn allows_large_segments(facts: &Facts) -> bool {
    let mut links = facts.devices.keys().filter_map(|index| facts.link(*index));
    links.all(|link| {
        let (bytes, frames) = link.gso_max;
        bytes > LargeSegment::MOST_TEXT + MAX_HEADERS as u32 && frames >= LargeSegment::MOST_FRAMES
    })
}

impl DevicePlan {
    /// Whether our frames and the kernel's wait in the same hardware queues.
    pub fn shares_transmit_queues(&self) -> bool {
        self.link.kind == Kind::Hardware
            && (self.frames.mode == CopyMode::Copy || self.driver.shares_transmit_rings)
    }

    /// Only one queue of each worker sends.
    pub fn frames_of(&self, queue: u32, workers: usize) -> Options {
        let sends = (queue as usize) < workers;
        Options {
            transmit_frames: if sends {
                self.frames.transmit_frames
            } else {
                SPARE_TRANSMIT_FRAMES
            },
            // The driver's offer holds only for zero-copy, and the mode may have changed.
            checksum_offload: self.frames.checksum_offload
                && self.frames.mode == CopyMode::ZeroCopy,
            ..self.frames
        }
    }
}

fn choose_frames(
    facts: &Facts,
    requested: &RequestedOptions,
    topology: &Topology<'_>,
    receives: ReceiveFormat,
) -> Options {
    const PAGE: u32 = 4096;
    let merged = facts.machine.has_multi_buffer && receives.merged;
    // In zero-copy the kernel's traffic arrives in these frames too, so they allow for a larger MTU.
    let zero_copy = (topology.members.iter())
        .any(|member| modes::copy_mode(facts, requested, member, PAGE) == CopyMode::ZeroCopy);
    let frame_size = requested
        .frame_size
        .or((merged || zero_copy).then_some(PAGE));
    let usual = Options::for_mtu(facts.interface.mtu, frame_size);
    Options {
        merged,
        receive_frames: requested.receive_frames.unwrap_or(usual.receive_frames),
        huge_pages: requested.huge_pages,
        busy_poll: requested.busy_poll,
        ..usual
    }
}

#[cfg(test)]
mod tests;
