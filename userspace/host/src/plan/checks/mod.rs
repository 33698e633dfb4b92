//! What is in the way of a plan, or could be better.

mod devices;
mod hook;
mod machine;
mod modes;
mod queues;

use super::Plan;
use super::topology::{Member, Topology};
use crate::facts::Facts;
use crate::finding::Finding;

const NEW_KERNEL: &str = "sudo apt-get install linux-image-generic && sudo reboot";

/// What the checks look at.
struct Context<'a> {
    facts: &'a Facts,
    topology: &'a Topology<'a>,
    plan: &'a Plan,
}

enum Check {
    Host(fn(&Context<'_>) -> Finding),
    /// The worst of the devices counts.
    Device(fn(&Context<'_>, &Member<'_>) -> Finding),
    /// The same, for a check that does not apply to every device.
    Optional(fn(&Context<'_>, &Member<'_>) -> Option<Finding>),
}

const CHECKS: [(&str, Check); 20] = [
    ("kernel", Check::Host(machine::kernel)),
    ("link", Check::Host(devices::link)),
    ("bond", Check::Host(devices::topology)),
    ("cpus", Check::Host(machine::cpus)),
    ("privileges", Check::Host(machine::privileges)),
    ("memlock", Check::Host(machine::memlock)),
    ("native-xdp", Check::Device(modes::native_xdp)),
    ("zero-copy", Check::Device(modes::zero_copy)),
    ("queues", Check::Device(queues::count)),
    ("rss", Check::Optional(queues::rss)),
    ("tx-queues", Check::Optional(queues::transmit)),
    ("busy-poll", Check::Optional(queues::busy_poll)),
    ("nic-restart", Check::Optional(queues::restart)),
    ("irqs", Check::Device(machine::interrupts)),
    ("numa", Check::Device(machine::numa)),
    ("mtu", Check::Device(modes::mtu)),
    ("lro", Check::Device(modes::merging)),
    ("vlan-offload", Check::Device(devices::vlan_offload)),
    ("xdp-program", Check::Device(hook::xdp_program)),
    ("mode", Check::Host(modes::summary)),
];

pub(super) fn all(facts: &Facts, topology: &Topology<'_>, plan: &Plan) -> Vec<Finding> {
    let context = Context {
        facts,
        topology,
        plan,
    };
    let run = |(name, check): &(&'static str, Check)| {
        let members = topology.members.iter().rev();
        let level = |finding: &Finding| finding.level;
        let finding = match check {
            Check::Host(check) => check(&context),
            Check::Device(check) => members.map(|it| check(&context, it)).max_by_key(level)?,
            Check::Optional(check) => {
                (members.filter_map(|it| check(&context, it))).max_by_key(level)?
            }
        };
        Some(finding.named(name))
    };
    CHECKS.iter().filter_map(run).collect()
}
