//! Each mode serves where the driver has it, and is refused where it has not.

use shunt_lab::{Outcome, Server, TIMEOUT, download, ping, refusal, serves, targets, wrk};
use shunt_testbed::Lab;

fn serves_in(lab: &Lab, flags: &str, mode: &str) -> Outcome {
    let server = Server::start(lab, flags)?;
    assert!(server.ready_line.contains(mode), "{}", server.ready_line);
    serves(lab)?;
    wrk(lab, targets(lab)[0], 100)?;
    server.assert_every_worker_received()?;
    server.stop()
}

/// The modes that `doctor` expects, as the line that says `ready:` would have them.
fn predicted_modes(lab: &Lab) -> Outcome<String> {
    let mut doctor = lab.server.spawn("shunt doctor --iface server0")?;
    assert!(doctor.wait(TIMEOUT)?.success(), "{}", doctor.output());
    let finding = |check| doctor.wait_for_line(check, TIMEOUT);
    assert!(finding(" xdp-program ")?.starts_with("ok"));
    let summary = finding("ok    mode ")?;
    let modes = summary["ok    mode ".len()..]
        .split(';')
        .next()
        .unwrap_or_default()
        .trim();
    assert_eq!(
        finding(" native-xdp ")?.starts_with("ok"),
        modes.starts_with("native XDP")
    );
    Ok(modes.to_owned())
}

/// `doctor` must pass the NIC and name the modes before the server starts, and again when it has gone.
fn the_default_is(lab: &Lab, mode: &str) -> Outcome {
    let predicted = predicted_modes(lab)?;
    assert!(predicted.starts_with(mode), "{predicted}");
    serves_in(lab, "", &predicted)?;
    assert_eq!(predicted_modes(lab)?, predicted);
    Ok(())
}

pub fn the_default_serves_jumbo_frames(lab: &Lab) -> Outcome {
    let set_mtu = |mtu: u32| {
        lab.client.set_link(&format!("mtu {mtu}"))?;
        lab.server.set_link(&format!("mtu {mtu}"))?;
        lab.server.wait_for_carrier()?;
        ping(lab)
    };
    set_mtu(9000)?;
    match lab.server.run("uname -r")?.starts_with("6.1.") {
        true => is_refused(lab, "", "ip link set server0 mtu 3000")?,
        false => serves_in(lab, "", &predicted_modes(lab)?)?,
    }
    set_mtu(1500)
}

fn is_refused(lab: &Lab, flags: &str, remedy: &str) -> Outcome {
    let complaint = refusal(lab, flags)?;
    assert!(complaint.contains(remedy), "{complaint}");
    ping(lab)
}

pub fn generic_serves(lab: &Lab) -> Outcome {
    serves_in(lab, "--attach-mode generic", "generic XDP, copy mode")
}

pub fn native_serves(lab: &Lab) -> Outcome {
    serves_in(
        lab,
        "--attach-mode native --copy-mode copy",
        "native XDP, copy mode",
    )
}

/// In both families, the NIC must cut large segments, and the ring overtake none.
pub fn assert_large_segments_serve(lab: &Lab, server: &Server) -> Outcome {
    let reordered = || lab.client.kernel_counter("TcpExtTCPOFOQueue");
    for target in targets(lab) {
        let (before, reordered_before) = (server.stats()?, reordered()?);
        download(lab, target, 4 << 20)?;
        let after = server.stats()?;
        let rise = |name| after.total(name) - before.total(name);
        // A NIC that is full may refuse one.
        let refused = rise("ring.tx_large_segments_refused");
        assert!(
            rise("ring.tx_large_segments") > 20 + 10 * refused,
            "{after:?}"
        );
        assert_eq!(reordered()?, reordered_before);
    }
    serves(lab)
}

pub fn large_segments_serve(lab: &Lab) -> Outcome {
    let server = Server::start(lab, "--copy-mode copy")?;
    assert_large_segments_serve(lab, &server)?;
    server.stop()
}

pub fn the_default_is_generic(lab: &Lab) -> Outcome {
    the_default_is(lab, "generic XDP")
}

pub fn the_default_is_native(lab: &Lab) -> Outcome {
    the_default_is(lab, "native XDP")
}

pub fn native_is_refused(lab: &Lab) -> Outcome {
    is_refused(lab, "--attach-mode native", "generic")
}

pub fn zero_copy_is_refused(lab: &Lab) -> Outcome {
    is_refused(lab, "--copy-mode zero-copy", "copy mode")
}
