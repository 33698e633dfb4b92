//! The Containerfile's last stage, run by podman from the DaemonSet's own manifest.

use std::fs;

use shunt_lab::{Outcome, eventually, ping, serves};
use shunt_testbed::{Lab, built_program};

use crate::system::{self, capability_mask, has_xdp_program, status_of};

const CONTAINERFILE: &str = include_str!("../../../../deploy/Containerfile");
const MANIFEST: &str = include_str!("../../../../deploy/daemonset.yaml");

/// What `kubectl create secret` would make.
const SECRET: &str = "
apiVersion: v1
kind: Secret
metadata: {name: shunt-cookie-key}
stringData: {key: a key for this test and no other}
---
";

fn after<'a>(text: &'a str, start: &str) -> &'a str {
    let rest = text.rsplit_once(start).expect(start).1;
    rest.lines().next().unwrap_or_default()
}

/// The programs that are already built stand for the first stage.
fn build_image(lab: &Lab) -> Outcome {
    let (base, image) = (after(CONTAINERFILE, "\nFROM "), after(MANIFEST, " image: "));
    let last_stage = &CONTAINERFILE[CONTAINERFILE.rfind("\nFROM ").ok_or("no stage")?..];
    lab.server
        .run("mkdir -p /root/context /root/build/src/target/release")?;
    lab.server
        .write_file("/root/context/Containerfile", last_stage)?;
    for name in ["shunt", "shunt-bench", "libshunt_preload.so"] {
        let path = format!("/root/build/src/target/release/{name}");
        (lab.server).write_file(&path, fs::read(built_program(name)?)?)?;
        lab.server.run(&format!("chmod +x {path}"))?;
    }
    lab.server
        .run(&format!("podman tag localhost/base {base}"))?;
    lab.server.run(&format!(
        "podman build --pull=never --network=none --layers=false --build-context build=/root/build \
         -t {image} /root/context"
    ))?;
    Ok(())
}

#[test]
fn the_image_serves_with_exactly_the_daemonsets_capabilities() -> Outcome {
    let lab = system::boot()?;
    build_image(&lab)?;
    eprintln!("the image is built");
    lab.server
        .write_file("/root/manifest.yaml", [SECRET, MANIFEST].concat())?;
    // podman would run the probes with a curl inside the image. A kubelet runs them from the node.
    lab.server
        .run("env DISABLE_HC_SYSTEMD=true podman kube play /root/manifest.yaml")?;
    let inspect = |field| {
        lab.server.run(&format!(
            "podman inspect -f {{{{.State.{field}}}}} shunt-pod-shunt"
        ))
    };
    let ready = eventually("the probes pass", || {
        let probe = |path| {
            lab.server
                .run(&format!("curl -fsS http://198.18.0.1:9464/{path}"))
                .is_ok()
        };
        Ok(probe("healthz") && probe("readyz"))
    });
    eprintln!("{}", lab.server.shell("podman logs shunt-pod-shunt 2>&1")?);
    ready?;
    serves(&lab)?;

    let (process, granted) = (inspect("Pid")?, after(MANIFEST, " add: ["));
    let status = |field| status_of(&lab, &process, field);
    let granted = capability_mask(granted.trim_end_matches(']').split(", "));
    assert_eq!(status("CapBnd")?, granted);
    assert_eq!(status("CapEff")?, capability_mask([]));
    assert_eq!(status("Uid")?, "65534");
    assert_eq!(status("Seccomp")?, "2");

    lab.server.run("podman stop shunt-pod-shunt")?;
    assert_eq!(inspect("ExitCode")?.trim(), "0");
    assert!(!has_xdp_program(&lab)?);
    ping(&lab)
}
