//! What containers and service managers hide from a process, or show it differently.

use std::process::Output;

use shunt_testbed::{Process, Testbed};

use super::site::Topology;
use crate::support::peer::{Peer, flow_to};
use crate::support::server::*;

fn run_without(bed: &Testbed, directory: &str, command: &str) -> Outcome<Output> {
    let script = format!(
        "mount -t tmpfs none {directory} && exec timeout 30 {SHUNT} {command} --iface server0 --listen {PORT}"
    );
    let mut unshare = bed.server.command("unshare");
    Ok(unshare.args(["--mount", "sh", "-c", &script]).output()?)
}

#[test]
fn an_empty_sys_or_proc_is_refused_with_its_name_before_ready() -> Outcome {
    let bed = Testbed::new()?;
    for (directory, remedy) in [("/sys", "mount -t sysfs"), ("/proc", "mount -t proc")] {
        for command in ["doctor", "serve"] {
            let output = run_without(&bed, directory, command)?;
            let text = String::from_utf8([output.stdout, output.stderr].concat())?;
            assert_eq!(output.status.code(), Some(1), "{text}");
            assert!(
                text.contains(remedy) && !text.contains("ready: http"),
                "{text}"
            );
        }
    }
    Ok(())
}

/// The program's clock ignores the namespace, and a worker takes its first RTT from both.
#[test]
fn in_a_time_namespace_the_program_and_the_workers_agree_on_timestamps() -> Outcome {
    for offset in ["3600", "-5"] {
        let bed = Topology::PLAIN.build()?;
        let wrapper = format!("unshare --time --monotonic={offset} --fork --kill-child");
        let flags = format!("--listen {PORT} --xdp-cookies always");
        let server = Process::spawn(serve_command(&bed, &wrapper, &flags))?;
        server.wait_for_line("ready: ", TIMEOUT)?;
        server.wait_for_line("the XDP program now answers SYNs", TIMEOUT)?;
        let peer = Peer::new(&bed)?;
        let cookie = peer.open(&flow_to(targets(&bed)[0], 0))?;
        let reply = peer.request(&cookie)?;
        let [first, second] = [cookie, reply].map(|it| it.header.timestamps.unwrap().value);
        let millis = second.wrapping_sub(first).cast_signed();
        assert!(
            (0..120_000).contains(&millis),
            "{millis} ms at an offset of {offset} s"
        );
    }
    Ok(())
}
