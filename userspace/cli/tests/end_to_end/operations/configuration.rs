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
    fs::write(
        &file.0,
        "listen = 80\nlog-format = 'json'\nframe-size = '3KiB'\n",
    )?;
    assert_refused(check(), &format!("error: {file} line 3"), "2048 or 4096");
    fs::remove_file(&file.0)?;
    assert_refused(check(), "cannot read", "--config");
    Ok(())
}

#[test]
fn variables_lie_between_the_file_and_the_flags_and_a_slip_is_pointed_out() -> Outcome {
    let (bed, file) = (Testbed::new()?, Scratch::new());
    fs::write(&file.0, "listen = 80\nspin = '1s'\nidle-timeout = '1s'\n")?;
    let mut check = serve_command(&bed, "", &format!("--check --config {file} --spin 3s"));
    check.envs([
        ("SHUNT_SPIN", "2s"),
        ("SHUNT_IDLE_TIMEOUT", "2s"),
        ("SHUNT_CPU", "1"),
        ("SHUNT_SERVICE_HOST", "192.0.2.1"),
    ]);
    let output = check.output()?;
    let (lines, warnings) = (
        str::from_utf8(&output.stdout)?,
        str::from_utf8(&output.stderr)?,
    );
    let expected = [
        r#"listen = ["80"]"#,
        r#"idle-timeout = "2s""#,
        r#"iface = "server0""#,
        r#"spin = "3s""#,
    ];
    assert_eq!(Vec::from_iter(lines.lines().skip(1)), expected);
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
    assert!(warnings.contains("did you mean SHUNT_CPUS?"), "{warnings}");
    Ok(())
}
