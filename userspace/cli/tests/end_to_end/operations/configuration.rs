use std::fs;

use shunt_testbed::{Testbed, output_of};

use super::{Scratch, total};
use crate::start_errors::assert_refused;
use crate::support::http::{Connection, assert_kernel_can_serve};
use crate::support::server::*;

#[test]
fn a_windows_file_sets_the_servers_limits_and_flags_override_it() -> Outcome {
    let (bed, file) = (Testbed::new()?, Scratch::new());
    let text = "\u{feff}iface = 'other0'\r\nlisten = 81\r\nidle-timeout = '300ms'\r\n";
    fs::write(
        &file.0,
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    )?;
    let _server = Server::start(&bed, &format!("--config {file}"))?;
    assert_kernel_can_serve(&bed, (bed.server.ipv4(), 81).into())?;

    let mut first = Connection::open(&bed.client, targets(&bed)[0])?;
    first.greet()?;
    first.expect_close()?;
    assert_eq!(total(&bed.server, "http/idle_timeouts")?, 1);
    Ok(())
}

#[test]
fn check_starts_nothing_and_names_the_line_of_a_mistake() -> Outcome {
    let (bed, file) = (Testbed::new()?, Scratch::new());
    let check = || serve_command(&bed, "", &format!("--check --config {file}"));
    fs::write(&file.0, "listen = 80\n")?;
    assert!(output_of(&mut check())?.contains("listen = [\"80\"]"));
    fs::write(&file.0, "listen = 80\n\nframe-size = '3KiB'\n")?;
    assert_refused(check(), "line 3", "2048 or 4096");
    fs::remove_file(&file.0)?;
    assert_refused(check(), "cannot read", "--config");
    Ok(())
}
