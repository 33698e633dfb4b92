//! Standard output and standard error whose reader has gone.

use std::io;
use std::process::Command;

use shunt_testbed::Testbed;

use crate::harness::*;
use crate::servers::Nginx;

fn status_unread(command: &mut Command) -> Option<i32> {
    let (_, pipe) = io::pipe().unwrap();
    command.stdout(pipe.try_clone().unwrap()).stderr(pipe);
    command.status().unwrap().code()
}

#[test]
fn no_command_panics_on_a_closed_pipe() {
    let bed = Testbed::new().unwrap();
    let nginx = Nginx::start(&bed);
    let (url, out) = (url(&bed, "/plaintext"), nginx.file("results"));
    for words in [
        "--help".to_owned(),
        "manual /proc/nowhere".to_owned(),
        format!("load --iface missing0 {url}"),
        format!("load --iface client0 -c 2 -d 100ms {url}"),
        format!("load --iface client0 -c 2 -d 100ms --json {url}"),
        format!("compare --only no-such-scenario --out {}", out.display()),
    ] {
        let status = status_unread(bed.client.command(BENCH).args(words.split(' ')));
        assert!(matches!(status, Some(0..=2)), "{words}: {status:?}");
    }
}
