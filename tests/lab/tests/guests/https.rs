//! The library's `https` example: another program than `shunt serve`, on tokio and rustls.

use std::mem;

use shunt_lab::{Outcome, PORT, TIMEOUT, download_from, ping, targets, with_shunt};
use shunt_testbed::{Driver, Footprint, Kernel, Lab, Nic, Process, built_program, unnoticed};

use crate::zero_copy::kernel_shows_zero_copy;

fn start(lab: &Lab) -> Outcome<Process> {
    let settings = "OPENSSL_CONF=/dev/null SHUNT_REPLACE=true SHUNT_COPY_MODE=zero-copy";
    let line = format!("env {settings} https --iface server0 --listen {PORT}");
    let process = lab.server.spawn(&line)?;
    process.wait_for_line("ready: ", TIMEOUT)?;
    assert!(kernel_shows_zero_copy(lab)?);
    Ok(process)
}

#[test]
fn is_replaced_under_load_in_zero_copy_on_igb() -> Outcome {
    let lab = with_shunt(Kernel::V6_18, Nic::new(Driver::Igb).queues(2))?
        .program(built_program("examples/https")?)
        .program("openssl")
        .program("ss")
        .boot()?;
    let mut newest = start(&lab)?;
    let first = Footprint::of(&*lab.server, &newest)?;
    let mut replace = || {
        let mut old = mem::replace(&mut newest, start(&lab)?);
        assert!(old.wait(TIMEOUT)?.success(), "{}", old.output());
        Outcome::Ok(())
    };
    let [ipv4, ipv6] = targets(&lab);
    unnoticed(
        &lab.client,
        &format!("https://{ipv4}/plaintext"),
        || download_from(&lab, &format!("https://{ipv6}/download"), 8 << 20),
        || (0..3).try_for_each(|_| replace()),
    )?;
    // One more, which like the first has had no load.
    replace()?;
    first.wait_for_no_more_in(&*lab.server, &newest, TIMEOUT)?;
    ping(&lab)
}
