//! The checks of the attach mode and the copy mode, and of the frames that follow from them.

use std::io::ErrorKind::Unsupported;

use shunt_wire::Checksums;
use shunt_xdp::Mode;
use shunt_xsk::{CopyMode, LARGEST_SINGLE_BUFFER_MTU};

use super::{Context, Member};
use crate::facts::Device;
use crate::finding::{Finding, Fix, Level, fail, ok, setting, warn};
use crate::links::Kind;
use crate::plan::modes::{self, NativeObstacle};
use crate::plan::receive::ReceiveFormat;

impl Context<'_> {
    /// What rules native mode out is a failure only where that mode is demanded.
    fn without_native(&self, message: String, fix: impl Into<Fix>) -> Finding {
        let requested = &self.plan.requested;
        if requested.attach_mode == Some(Mode::Native)
            || requested.copy_mode == Some(CopyMode::ZeroCopy)
        {
            return fail(Unsupported, message, fix);
        }
        warn(
            format!("{message}, which leaves the slower generic mode"),
            fix,
        )
    }

    /// Those that keep a driver from the native mode that it has, and that is wanted.
    fn obstacles(&self, member: &Member<'_>) -> Vec<NativeObstacle> {
        let matters = self.plan.requested.attach_mode != Some(Mode::Generic)
            && member.device.attached != Some(Mode::Native)
            && modes::has_native_xdp(self.facts, member);
        Vec::from_iter(modes::native_obstacles(member).filter(|_| matters))
    }

    fn attach_mode(&self, member: &Member<'_>) -> Mode {
        modes::attach_mode(self.facts, &self.plan.requested, member)
    }
}

/// The modes in the words of the line that says `ready:`.
pub(super) fn summary(Context { plan, .. }: &Context<'_>) -> Finding {
    let devices = || plan.devices.iter();
    let attach_mode = match devices().all(|device| device.attach_mode == Mode::Native) {
        true => Mode::Native,
        false => Mode::Generic,
    };
    let copy_mode = match devices().all(|device| device.frames.mode == CopyMode::ZeroCopy) {
        true => "zero-copy",
        false => "copy",
    };
    let accepted = match (plan.frames.merged, plan.checksums != Checksums::Verify) {
        (true, true) => "; merged frames and unfinished checksums are accepted",
        (true, false) => "; merged frames are accepted",
        (false, true) => "; unfinished checksums are accepted",
        (false, false) => "",
    };
    ok(format!("{attach_mode} XDP, {copy_mode} mode{accepted}"))
}

pub(super) fn native_xdp(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (name, driver) = (member.link.quoted(), &member.device.driver);
    let (facts, requested) = (context.facts, context.plan.requested.attach_mode);
    let generic = setting("attach-mode", "generic");
    let may_be_native = modes::may_be_native(facts, member);
    let has_native = may_be_native && modes::has_native_xdp(facts, member);
    if requested == Some(Mode::Generic) {
        ok("generic mode is asked for")
    } else if (context.obstacles(member)).contains(&NativeObstacle::FixedOffloads) {
        let message = format!(
            "{name} ({driver}) has no native XDP until the hypervisor offers it with \
             ctrl_guest_offloads=on"
        );
        context.without_native(message, generic)
    } else if !has_native && member.device.attached != Some(Mode::Native) {
        let message =
            format!("{name} ({driver}) cannot redirect frames in native XDP as it is set up");
        match requested {
            Some(_) if !may_be_native => fail(Unsupported, message, generic),
            _ => warn(
                format!("{message}, which leaves the slower generic mode"),
                generic,
            ),
        }
    } else if context.attach_mode(member) == Mode::Generic {
        // The check that found the cause has the remedy.
        Finding {
            level: Level::Warn,
            ..ok(format!(
                "{driver} has native XDP, but refuses it as {name} is set up"
            ))
        }
    } else {
        ok(format!("{driver} runs XDP natively"))
    }
}

pub(super) fn zero_copy(Context { facts, plan, .. }: &Context<'_>, member: &Member<'_>) -> Finding {
    let driver = &member.device.driver;
    // Asking for zero-copy would choose these frames.
    let frame_size = plan.requested.frame_size.unwrap_or(4096);
    let obstacle = modes::zero_copy_obstacle(facts, &plan.requested, member, frame_size);
    match (plan.requested.copy_mode, obstacle) {
        (Some(CopyMode::Copy), _) => ok("copy mode is asked for"),
        (Some(CopyMode::ZeroCopy), Some(obstacle)) => obstacle,
        (None, Some(obstacle)) => Finding {
            level: Level::Ok,
            fix: None,
            ..obstacle
        },
        (None, None) if !modes::is_shown(facts, member) => ok(format!(
            "{driver} has it, but Shunt has not been run with it on this kernel: try --copy-mode zero-copy"
        )),
        (_, None) if member.device.traits().drops_xdp_tx => ok(format!(
            "{driver} has it, and it is used; the workers then answer a flood, as it drops XDP_TX"
        )),
        (_, None) => ok(format!("{driver} has it, and it is used")),
    }
}

pub(super) fn mtu(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (interface, device) = (&context.facts.interface, member.device);
    let lower = |name: String, mtu: u32| format!("sudo ip link set {name} mtu {mtu}");
    if context.plan.frames.jumbo.is_some() && !context.facts.machine.has_multi_buffer {
        let (mtu, name) = (interface.mtu, interface.quoted());
        let fix = match mtu > LARGEST_SINGLE_BUFFER_MTU {
            true => lower(name.clone(), LARGEST_SINGLE_BUFFER_MTU).into(),
            false => setting("frame-size", "4096"),
        };
        let message = format!(
            "the MTU of {mtu} on {name} needs multi-buffer AF_XDP, which came in Linux 6.6"
        );
        return fail(Unsupported, message, fix);
    }
    let (mtu, largest) = (member.link.mtu, device.traits().native_mtu);
    if context.obstacles(member).contains(&NativeObstacle::Mtu) {
        let message = format!(
            "{} has no multi-buffer XDP for an MTU of {mtu}",
            device.driver
        );
        context.without_native(message, lower(member.link.quoted(), largest))
    } else if context.plan.frames.jumbo.is_some() {
        ok(format!("{} is served with multi-buffer XDP", interface.mtu))
    } else {
        ok(format!("{} fits in one buffer", interface.mtu))
    }
}

/// LRO and hardware GRO on the device, and GRO and TSO below it, make frames longer than the MTU.
pub(super) fn merging(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (facts, frames, device) = (context.facts, &context.plan.frames, member.device);
    let (name, mode) = (member.link.quoted(), context.attach_mode(member));
    let turn_off = |name: String, feature| format!("sudo ethtool -K {name} {feature} off");
    let drops_merged =
        ReceiveFormat::of(member, mode).merged && !(frames.merged && frames.frame_size == 4096);
    let merges = |(index, device): (&u32, &Device)| {
        let link = facts
            .link(*index)
            .filter(|link| link.index != member.link.index)?;
        (device.offloads.gro && matches!(link.kind, Kind::Hardware | Kind::Veth))
            .then(|| link.quoted())
    };
    let refused = context
        .obstacles(member)
        .into_iter()
        .find_map(|obstacle| match obstacle {
            NativeObstacle::Coalescing(feature) => Some(feature),
            _ => None,
        });
    let needs = "makes frames that need Linux 6.6 and a frame size of 4096";
    if mode == Mode::Generic && device.coalescing.is_fixed && facts.machine.panics_on_warning {
        let message = format!(
            "the kernel warns when generic XDP cannot turn off merging on {name}, and would panic"
        );
        fail(Unsupported, message, "sudo sysctl kernel.panic_on_warn=0")
    } else if drops_merged && device.coalescing.is_fixed {
        let message = format!(
            "{name} merges segments, which cannot be turned off here (QEMU's settings are \
             guest_tso4=off,guest_tso6=off) and {needs}"
        );
        let fix = match facts.machine.has_multi_buffer {
            true => setting("frame-size", "4096"),
            false => super::NEW_KERNEL.into(),
        };
        fail(Unsupported, message, fix)
    } else if let Some(below) = facts
        .devices
        .iter()
        .find_map(merges)
        .filter(|_| drops_merged)
    {
        fail(
            Unsupported,
            format!("GRO on {below} {needs}"),
            turn_off(below, "gro"),
        )
    } else if let Some(feature) = refused {
        let message = format!("{} refuses native XDP while {feature} is on", device.driver);
        context.without_native(message, turn_off(name, feature))
    } else if device.offloads.lro && mode == Mode::Native && !device.traits().disables_lro {
        warn(
            "LRO can merge segments into frames that are too long for a buffer",
            turn_off(name, "lro"),
        )
    } else {
        ok("no frame is merged beyond what can be received")
    }
}
