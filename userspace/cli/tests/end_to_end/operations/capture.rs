use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use shunt_testbed::{Process, Testbed, output_of};

use super::{Scratch, shunt, total};
use crate::support::http::{download, echo, greet};
use crate::support::server::*;

pub fn start(bed: &Testbed, flags: &str) -> Outcome<Process> {
    let capture = Process::spawn(shunt(&bed.server, &format!("capture {flags}")))?;
    capture.wait_for_line("capturing on", TIMEOUT)?;
    Ok(capture)
}

pub fn finish(mut capture: Process) -> Outcome<String> {
    capture.signal(libc::SIGINT)?;
    assert!(capture.wait(TIMEOUT)?.success(), "{}", capture.output());
    Ok(capture.output())
}

pub fn tcpdump(file: &Scratch) -> Outcome<String> {
    let mut command = Command::new("tcpdump");
    Ok(output_of(
        command
            .args(["-n", "-r", "-"])
            .stdin(fs::File::open(&file.0)?),
    )?)
}

#[test]
fn tshark_reads_every_frame_in_both_directions() -> Outcome {
    let (bed, file) = (Testbed::builder().queues(2).build()?, Scratch::new());
    let mut server = Server::start(&bed, "")?;
    fs::write(&file.0, "an earlier file, which anyone may read")?;
    fs::set_permissions(&file.0, Permissions::from_mode(0o644))?;
    let mut capture = start(&bed, &format!("-w {file}"))?;
    assert_eq!(fs::metadata(&file.0)?.permissions().mode() & 0o777, 0o600);
    for target in targets(&bed) {
        greet(&bed.client, target)?;
    }
    eventually("both have closed", || {
        Ok(total(&bed.server, "tcp/connections")? == 0)
    })?;
    let frames = total(&bed.server, "ring/rx_frames")? + total(&bed.server, "ring/tx_frames")?;
    // The capture ends with the server.
    server.process.signal(libc::SIGTERM)?;
    assert!(capture.wait(TIMEOUT)?.success());

    let fields = "-T fields -e frame.packet_flags_direction -e tcp.srcport -e _ws.col.Info";
    let listing = bed.client.run(&format!("tshark -n -r {file} {fields}"))?;
    assert!(
        listing.lines().count() as u64 >= frames,
        "{frames}: {listing}"
    );
    for line in listing.lines() {
        let (direction, rest) = line.split_once('\t').ok_or("no direction")?;
        assert_eq!(
            direction.ends_with('2'),
            rest.starts_with("8080\t"),
            "{line}"
        );
    }
    assert_eq!(listing.matches("GET /plaintext").count(), 2, "{listing}");
    assert_eq!(listing.matches("HTTP/1.1 200").count(), 2, "{listing}");
    Ok(())
}

#[test]
fn a_pipe_feeds_tcpdump_with_a_count_and_a_port() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--listen 81")?;
    let mut pipeline = bed.server.command("sh");
    pipeline.args([
        "-c",
        r#""$0" capture --iface server0 -w - -c 2 --port 81 | tcpdump -n -r -"#,
        SHUNT,
    ]);
    let mut pipeline = Process::spawn(pipeline)?;
    pipeline.wait_for_line("capturing on", TIMEOUT)?;
    greet(&bed.client, targets(&bed)[0])?;
    greet(&bed.client, (bed.server.ipv4(), 81).into())?;
    assert!(pipeline.wait(TIMEOUT)?.success());
    let output = pipeline.output();
    assert_eq!(output.matches(" IP ").count(), 2, "{output}");
    assert!(
        output.contains("198.18.0.1.81: Flags [S") && output.contains("Flags [S."),
        "{output}"
    );
    assert!(!output.contains("198.18.0.1.8080"), "{output}");
    Ok(())
}

#[test]
fn a_stopped_reader_misses_frames_and_holds_up_nobody() -> Outcome {
    let (bed, file) = (Testbed::new()?, Scratch::new());
    let _server = Server::start(&bed, "")?;
    let mut capture = start(&bed, &format!("-w {file}"))?;
    capture.signal(libc::SIGSTOP)?;
    download(&bed.client, targets(&bed)[0], 32 << 20)?;
    echo(&bed.client, targets(&bed)[0], 1 << 20, "--data-binary @-")?;
    capture.signal(libc::SIGCONT)?;
    let summary = finish(capture)?;
    assert!(
        summary.contains(" missed") && !summary.contains(" 0 missed"),
        "{summary}"
    );
    assert!(
        summary.contains(&format!("\n{} frames", tcpdump(&file)?.lines().count())),
        "{summary}"
    );
    Ok(())
}
