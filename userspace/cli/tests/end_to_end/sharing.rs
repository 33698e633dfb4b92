//! When the XDP hook cannot be shared. Sharing itself needs a kernel that permits BPF extensions,
//! so it is tested in the lab.

use std::process::Command;

use shunt_testbed::{Process, Testbed, output_of};

use crate::start_errors::assert_refused;
use crate::support::server::*;

/// Runs `line` with a BPF file system of its own.
fn with_bpffs(bed: &Testbed, line: &str) -> Command {
    let mut command = bed.server.command_line("unshare --mount sh -ec");
    command.arg(format!("mount -t bpf bpf /sys/fs/bpf; exec env {line}"));
    command
}

/// `serve` refuses, and `doctor` fails with the same words.
fn assert_both_refuse(command: impl Fn(&str) -> Command, cause: &str, remedy: &str) -> Outcome {
    assert_refused(command("serve"), cause, remedy);
    let mut doctor = Process::spawn(command("doctor"))?;
    assert_eq!(doctor.wait(TIMEOUT)?.code(), Some(1));
    let finding = doctor.wait_for_line(cause, TIMEOUT)?;
    assert!(
        finding.starts_with("FAIL") && finding.contains(remedy),
        "{finding}"
    );
    Ok(())
}

#[test]
fn a_program_that_is_no_dispatcher_is_named_and_left_alone() -> Outcome {
    let bed = Testbed::new()?;
    let load = "LIBXDP_SKIP_DISPATCHER=1 xdp-filter load server0 --features tcp";
    output_of(&mut with_bpffs(&bed, load))?;
    let before = bed.server.describe_link()?;
    for flags in ["", "--share-xdp"] {
        let line = |verb: &str| format!("{SHUNT} {verb} --iface server0 --listen 80 {flags}");
        let command = |verb: &str| with_bpffs(&bed, &line(verb));
        assert_both_refuse(command, "(xdpfilt_alw_tcp, ID ", "`xdp-loader load`")?;
    }
    assert_eq!(bed.server.describe_link()?, before);
    Ok(())
}

#[test]
fn what_sharing_lacks_is_named() -> Outcome {
    let bed = Testbed::new()?;
    for (wrapper, cause, remedy) in [
        (
            "LIBXDP_BPFFS=/tmp",
            "no BPF file system",
            "mount -t bpf bpf /tmp",
        ),
        ("setpriv --bounding-set=-sys_admin", "CAP_SYS_ADMIN", "root"),
    ] {
        let flags = "--iface server0 --listen 80 --share-xdp";
        let command = |verb: &str| with_bpffs(&bed, &format!("{wrapper} {SHUNT} {verb} {flags}"));
        assert_both_refuse(command, cause, remedy)?;
        assert!(!bed.server.has_xdp_program()?);
    }
    Ok(())
}

#[test]
fn a_replacement_cannot_start_to_share() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "")?;
    let flags = "--iface server0 --listen 8080 --replace --share-xdp";
    let command = |verb: &str| with_bpffs(&bed, &format!("{SHUNT} {verb} {flags}"));
    assert_both_refuse(command, "`share-xdp` cannot change", "restart")
}
