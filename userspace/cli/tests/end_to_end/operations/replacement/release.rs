//! Hot restarts between this build and release 0.1.0, which `make test-upgrade` builds.

use shunt_testbed::{Process, Testbed};

use super::super::total;
use super::{Download, LONG_TIMEOUTS, assert_exits_well, replace};
use crate::support::http::greet;
use crate::support::server::*;

#[test]
#[ignore = "needs the release's binary: run `make test-upgrade`"]
fn the_release_is_replaced_and_can_take_over_again() -> Outcome {
    let (bed, program) = (
        Testbed::builder().queues(2).build()?,
        std::env::var("RELEASED_PROGRAM")?,
    );
    let start_release = || -> Outcome<Process> {
        let mut command = bed.server.command(&program);
        command.args(
            format!("serve --iface server0 --listen {PORT} --replace {LONG_TIMEOUTS}").split(' '),
        );
        let process = Process::spawn(command)?;
        process.wait_for_line("ready: ", TIMEOUT)?;
        Ok(process)
    };
    let target = targets(&bed)[0];
    let (mut release, of_release) = (start_release()?, Download::begin(&bed, target)?);
    assert_eq!(total(&bed.server, "http/requests")?, 1);
    let (ours, of_ours) = (replace(&bed, "")?, Download::begin(&bed, target)?);
    // The release must answer the probes too.
    release.signal(libc::SIGSTOP)?;
    ours.process.wait_for_line("does not answer", TIMEOUT)?;
    release.signal(libc::SIGCONT)?;
    ours.process.wait_for_line("answers again", TIMEOUT)?;
    of_release.finish()?;
    assert!(release.wait(TIMEOUT)?.success());

    let _rolled_back = start_release()?;
    of_ours.finish()?;
    assert_exits_well(ours)?;
    assert_eq!(total(&bed.server, "tcp/resets_out")?, 0);
    greet(&bed.client, target)
}
