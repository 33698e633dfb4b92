//! The check of what else is on a device's XDP hook.

use std::io::ErrorKind::{ResourceBusy, Unsupported};

use shunt_xdp::{Hook, Mode, ModeRequest};

use super::{Context, Member};
use crate::finding::{Finding, fail, ok, setting};
use crate::plan::{Program, modes};

const ONE_SERVER: &str = "an interface has one server, so to serve another port, add it to that \
    server's settings and reload; --replace closes every port that you do not list; to list its ports";

pub(super) fn xdp_program(context: &Context<'_>, member: &Member<'_>) -> Finding {
    let (xdp, name) = (member.device.xdp, member.link.quoted());
    let unload = format!("sudo xdp-loader unload {name} --all");
    let interface = context.facts.interface.quoted();
    let preview = format!("sudo shunt doctor --iface {interface} --replace");
    let attached = format!("another XDP program is attached to {name}");
    // `xdp.program` is `None` for a process that replaces the running server.
    match (&member.device.hook, xdp.program, context.facts.server) {
        (Hook::Unusable(reason), ..) => fail(
            Unsupported,
            format!("{attached}; {reason}; or remove every program"),
            unload,
        ),
        (Hook::Free, ..) if context.plan.shares_hook() => {
            ok("none is attached, and others can be added through libxdp")
        }
        (Hook::Free, ..) => ok("none is attached"),
        (Hook::Taken { .. }, None, _) => {
            ok("the running server's is attached, and will be swapped")
        }
        (
            Hook::Taken { .. }
            | Hook::Dispatcher {
                has_server: true, ..
            },
            Some(_),
            Some(process),
        ) => fail(
            ResourceBusy,
            format!("{attached}: Shunt already serves here, as process {process}; {ONE_SERVER}"),
            preview,
        ),
        (
            Hook::Dispatcher {
                has_server: true, ..
            },
            Some(_),
            None,
        ) => fail(
            ResourceBusy,
            format!("{attached}: Shunt already serves here; {ONE_SERVER}"),
            preview,
        ),
        (Hook::Dispatcher { mode, others, .. }, ..) => join(context, member, *mode, others),
        (Hook::Taken { name: program }, Some(id), None) => {
            let (program, sharing) = match program {
                Some(program) => (
                    format!("{program}, ID {id}"),
                    "it is not libxdp's dispatcher, so to share the hook, load it with \
                     `xdp-loader load` instead",
                ),
                None => (
                    format!("ID {id}"),
                    "if it is libxdp's dispatcher, Shunt can join it with CAP_SYS_ADMIN",
                ),
            };
            let hook = if xdp.program_is_generic {
                "xdpgeneric"
            } else {
                "xdp"
            };
            fail(
                ResourceBusy,
                format!(
                    "another XDP program ({program}) is attached to {name}; {sharing}; \
                     otherwise stop the process that holds it, or if none does"
                ),
                format!("sudo ip link set dev {name} {hook} off"),
            )
        }
    }
}

/// All programs of a dispatcher run in its mode.
fn join(context: &Context<'_>, member: &Member<'_>, mode: Mode, others: &[String]) -> Finding {
    let (name, facts) = (member.link.quoted(), context.facts);
    let message = format!("the other programs on {name} run in {mode} mode");
    let program = modes::program(facts, &context.plan.requested, member);
    match (mode, program) {
        (Mode::Native, _) if !modes::may_be_native(facts, member) => fail(
            Unsupported,
            format!(
                "{message}, in which Shunt cannot: load them with `-m skb`, after removing them"
            ),
            format!("sudo xdp-loader unload {name} --all"),
        ),
        (Mode::Native, Program::Attach(ModeRequest::Generic))
        | (Mode::Generic, Program::Attach(ModeRequest::Native)) => fail(
            Unsupported,
            format!("{message}, so Shunt must too"),
            setting("attach-mode", mode.to_string()),
        ),
        _ if others.is_empty() => ok("libxdp's dispatcher has no other program"),
        _ => ok(format!(
            "Shunt joins {} in libxdp's dispatcher, in {mode} mode",
            others.join(", ")
        )),
    }
}
