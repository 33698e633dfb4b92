//! What is in the way of a plan, or could be better.

mod devices;
mod hook;
mod machine;

use super::Plan;
use super::topology::{Member, Topology};
use crate::facts::Facts;
use crate::finding::Finding;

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
}

const CHECKS: [(&str, Check); 15] = [
    ("kernel", Check::Host(machine::kernel)),
    ("link", Check::Host(devices::link)),
    ("bond", Check::Host(devices::topology)),
    ("cpus", Check::Host(machine::cpus)),
    ("privileges", Check::Host(machine::privileges)),
    ("memlock", Check::Host(machine::memlock)),
    ("native-xdp", Check::Device(devices::native_xdp)),
    ("zero-copy", Check::Device(devices::zero_copy)),
    ("queues", Check::Device(devices::queues)),
    ("irqs", Check::Device(machine::interrupts)),
    ("numa", Check::Device(machine::numa)),
    ("mtu", Check::Device(devices::mtu)),
    ("lro", Check::Device(devices::merging)),
    ("vlan-offload", Check::Device(devices::vlan_offload)),
    ("xdp-program", Check::Device(hook::xdp_program)),
];

pub(super) fn all(facts: &Facts, topology: &Topology<'_>, plan: &Plan) -> Vec<Finding> {
    let context = Context {
        facts,
        topology,
        plan,
    };
    let run = |(name, check): &(&'static str, Check)| {
        let finding = match check {
            Check::Host(check) => check(&context),
            Check::Device(check) => {
                let each = topology
                    .members
                    .iter()
                    .rev()
                    .map(|member| check(&context, member));
                each.max_by_key(|finding| finding.level)?
            }
        };
        Some(finding.named(name))
    };
    CHECKS.iter().filter_map(run).collect()
}
