//! Where the program runs on a device, and whether its frames are copied.

use std::io::ErrorKind;

use shunt_xdp::{Mode, ModeRequest};
use shunt_xsk::{CopyMode, Options};

use super::RequestedOptions;
use super::topology::Member;
use crate::drivers::{Redirects, Version};
use crate::facts::Facts;
use crate::finding::{Finding, fail, setting};
use crate::links::Kind;

/// From this version on, drivers say what they can do.
const ABILITIES_ANNOUNCED: Version = (6, 3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Attach(ModeRequest),
    /// The driver of the device above hands it down.
    Inherited,
}

pub(super) fn has_native_xdp(facts: &Facts, member: &Member<'_>) -> bool {
    let is_known = member.device.traits().redirects == Redirects::Always;
    member.device.xdp.native || facts.machine.kernel < ABILITIES_ANNOUNCED && is_known
}

/// Native mode is worth a try unless the driver would take the program and then serve nobody.
pub(super) fn may_be_native(facts: &Facts, member: &Member<'_>) -> bool {
    let drops_redirects =
        member.device.xdp.basic || member.device.traits().redirects == Redirects::Never;
    match member.link.kind {
        // A bond hands the program to its members, whose frames our sockets on the bond reject.
        Kind::Bond { .. } => false,
        Kind::Hardware if !drops_redirects => true,
        _ => has_native_xdp(facts, member),
    }
}

/// Why a driver that has native XDP would refuse the program.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NativeObstacle {
    FixedOffloads,
    /// With the feature's name for `ethtool -K`.
    Coalescing(&'static str),
    Mtu,
}

pub(super) fn native_obstacles(
    member: &Member<'_>,
) -> impl Iterator<Item = NativeObstacle> + use<> {
    let (device, driver) = (member.device, member.device.traits());
    let too_large = member.link.mtu > driver.native_mtu && !device.xdp.multi_buffer;
    let refused = |is_on: bool, name| {
        (is_on && driver.refuses_lro).then_some(NativeObstacle::Coalescing(name))
    };
    [
        (device.has_fixed_offloads).then_some(NativeObstacle::FixedOffloads),
        refused(device.offloads.lro, "lro"),
        refused(device.coalescing.hardware_gro, "rx-gro-hw"),
        too_large.then_some(NativeObstacle::Mtu),
    ]
    .into_iter()
    .flatten()
}

/// Native mode is tried even where a refusal is expected, since drivers change.
pub(super) fn program(facts: &Facts, requested: &RequestedOptions, member: &Member<'_>) -> Program {
    match requested.attach_mode.or(member.device.attached) {
        _ if member.is_vf => Program::Inherited,
        Some(Mode::Native) => Program::Attach(ModeRequest::Native),
        None if member.device.hook.mode() == Some(Mode::Generic) => {
            Program::Attach(ModeRequest::Generic)
        }
        None if may_be_native(facts, member) => Program::Attach(ModeRequest::Auto),
        _ => Program::Attach(ModeRequest::Generic),
    }
}

/// The mode that the program has, or is expected to get after any fall-back.
pub(super) fn attach_mode(
    facts: &Facts,
    requested: &RequestedOptions,
    member: &Member<'_>,
) -> Mode {
    let is_refused = !has_native_xdp(facts, member) || native_obstacles(member).next().is_some();
    // Zero-copy that is demanded never falls back.
    let may_fall_back = requested.copy_mode != Some(CopyMode::ZeroCopy);
    match program(facts, requested, member) {
        Program::Attach(ModeRequest::Generic) => Mode::Generic,
        Program::Attach(ModeRequest::Auto) if is_refused && may_fall_back => Mode::Generic,
        Program::Attach(_) | Program::Inherited => Mode::Native,
    }
}

pub(super) fn is_shown(facts: &Facts, member: &Member<'_>) -> bool {
    let shown = member.device.traits().zero_copy_shown;
    shown.is_some_and(|oldest| facts.machine.kernel >= oldest)
}

pub(super) fn copy_mode(
    facts: &Facts,
    requested: &RequestedOptions,
    member: &Member<'_>,
    frame_size: u32,
) -> CopyMode {
    let wanted = requested
        .copy_mode
        .map_or(is_shown(facts, member), |mode| mode == CopyMode::ZeroCopy);
    match wanted && zero_copy_obstacle(facts, requested, member, frame_size).is_none() {
        true => CopyMode::ZeroCopy,
        false => CopyMode::Copy,
    }
}

pub(super) fn zero_copy_obstacle(
    facts: &Facts,
    requested: &RequestedOptions,
    member: &Member<'_>,
    frame_size: u32,
) -> Option<Finding> {
    let (device, driver) = (member.device, member.device.traits());
    let (name, mtu) = (member.link.quoted(), member.link.mtu);
    let copy = setting("copy-mode", "copy");
    let is_old = facts.machine.kernel < ABILITIES_ANNOUNCED;
    let largest_mtu = driver
        .zero_copy_mtu(4096)
        .min(shunt_xsk::LARGEST_SINGLE_BUFFER_MTU);
    let is_chained = Options::for_mtu(facts.interface.mtu, Some(frame_size)).is_multi_buffer();
    let fits = match is_chained {
        true => driver.chains_frames && driver.zero_copy_mtu(frame_size) > 0,
        false => mtu <= driver.zero_copy_mtu(frame_size),
    };
    let (cause, fix) = if !(device.xdp.zero_copy || is_old && driver.had_zero_copy) {
        let (major, minor) = facts.machine.kernel;
        (
            format!(
                "its driver, {}, has none on Linux {major}.{minor}, so use copy mode",
                device.driver
            ),
            copy,
        )
    } else if attach_mode(facts, requested, member) == Mode::Generic {
        ("that needs native XDP".to_owned(), copy)
    } else if !device.missing_features.is_empty() {
        let settings = device.missing_features.join(",");
        (
            format!(
                "the hypervisor must offer the device with {settings}; until then, use copy mode"
            ),
            copy,
        )
    } else if driver.drops_xdp_tx && requested.always_xdp_cookies && requested.copy_mode.is_none() {
        (
            format!("{} would drop the XDP program's cookies", device.driver),
            copy,
        )
    } else if !fits && mtu <= largest_mtu && frame_size < 4096 {
        (
            format!(
                "{} cannot fit an MTU of {mtu} in frames of {frame_size} bytes",
                device.driver
            ),
            setting("frame-size", "4096"),
        )
    } else if !fits {
        (
            format!("{} cannot fit an MTU of {mtu} in a frame", device.driver),
            format!("sudo ip link set {name} mtu {largest_mtu}").into(),
        )
    } else if device.queues.transmit < device.queues.receive {
        let queues = device.queues.transmit;
        (
            "each receive queue needs a transmit queue".to_owned(),
            format!("sudo ethtool -L {name} rx {queues} tx {queues}").into(),
        )
    } else {
        return None;
    };
    let message = format!("{name} cannot do zero-copy: {cause}");
    Some(fail(ErrorKind::Unsupported, message, fix).named("zero-copy"))
}
