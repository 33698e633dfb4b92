//! Other programs on the XDP hook.

use shunt_xdp::{Hook, Mode, ModeRequest};

use super::*;

fn beside(hook: Hook) -> Case {
    Case::new("i40e").change(|case| {
        case.nic().xdp.program = Some(7);
        case.nic().hook = hook;
    })
}

fn filter(mode: Mode, has_server: bool) -> Case {
    beside(Hook::Dispatcher {
        mode,
        others: vec!["filter".into()],
        has_server,
    })
}

#[test]
fn a_dispatcher_is_used_only_where_there_is_one_or_it_is_asked_for() {
    assert!(!Case::new("i40e").plan().shares_hook());
    assert!(!beside(Hook::Free).plan().shares_hook());
    assert!(filter(Mode::Native, false).plan().shares_hook());
    let asked = Case::new("i40e").change(|case| case.requested.share_xdp = true);
    assert!(asked.plan().shares_hook());
}

#[test]
fn the_dispatcher_decides_the_mode() {
    let plan = filter(Mode::Generic, false).plan();
    assert_eq!(
        plan.devices[0].program,
        Program::Attach(ModeRequest::Generic)
    );
    for (theirs, ours) in [(Mode::Generic, Mode::Native), (Mode::Native, Mode::Generic)] {
        let case = filter(theirs, false).change(|case| case.requested.attach_mode = Some(ours));
        assert_eq!(
            case.problems(),
            format!("xdp-program Fail --attach-mode {theirs}")
        );
    }
    let no_redirects = filter(Mode::Native, false).change(|case| case.nic().xdp.native = false);
    assert!(
        no_redirects
            .finding("xdp-program")
            .message
            .contains("-m skb")
    );
}

#[test]
fn only_a_replacement_joins_a_dispatcher_that_has_a_server() {
    assert!(
        filter(Mode::Native, true)
            .finding("xdp-program")
            .is_failure()
    );
    let replacement = filter(Mode::Native, true).change(|case| case.facts.assume_replacement());
    assert!(replacement.plan().shares_hook());
}

#[test]
fn a_refusal_names_the_obstacle() {
    for (hook, words) in [
        (
            Hook::Taken {
                name: Some("balancer".into()),
            },
            "(balancer, ID 7)",
        ),
        (Hook::Taken { name: None }, "CAP_SYS_ADMIN"),
        (Hook::Unusable("it is full".into()), "it is full"),
    ] {
        let finding = beside(hook).finding("xdp-program");
        assert!(
            finding.is_failure() && finding.message.contains(words),
            "{finding}"
        );
    }
}
