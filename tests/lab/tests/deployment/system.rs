//! A guest with a whole Debian system.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shunt_lab::{Outcome, eventually};
use shunt_testbed::{Driver, Kernel, Lab, Nic, built_program, cached, output_of};

/// A set of capabilities as `/proc/PID/status` shows it.
pub fn capability_mask<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let number = |name| match name {
        "SETGID" => 6,
        "SETUID" => 7,
        "NET_BIND_SERVICE" => 10,
        "NET_ADMIN" => 12,
        "NET_RAW" => 13,
        "IPC_LOCK" => 14,
        "PERFMON" => 38,
        "BPF" => 39,
        other => panic!("{other} is a new capability: add its number"),
    };
    format!(
        "{:016x}",
        names
            .into_iter()
            .map(|name| 1_u64 << number(name))
            .sum::<u64>()
    )
}

/// A field of `/proc/PID/status`.
pub fn status_of(lab: &Lab, process: &str, field: &str) -> Outcome<String> {
    let status = lab
        .server
        .run(&format!("cat /proc/{}/status", process.trim()))?;
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(value
        .and_then(|value| value.split_whitespace().next())
        .ok_or(status.as_str())?
        .into())
}

fn deploy_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy")
}

/// Its NIC is an igb, called `eth0` as in the manual.
pub fn boot() -> Outcome<Lab> {
    let recipe = (
        include_str!("system.sh"),
        include_str!("../../../../deploy/Containerfile"),
    );
    let system = cached("system", recipe, |directory| {
        let mut script = Command::new("sh");
        script
            .args(["-c", recipe.0, "system.sh"])
            .arg(deploy_directory().join("debian.sh"));
        output_of(script.current_dir(directory)).map(drop)
    })?;
    let lab = Lab::builder(Kernel::V6_18, Nic::new(Driver::Igb));
    let lab = lab
        .cpus(1)
        .megabytes(2048)
        .system_disk(system.join("disk"))
        .boot()?;
    lab.server
        .set_sysctl("ipv6/conf/server0/keep_addr_on_down", "1")?;
    lab.server
        .shell("ip link set server0 down; ip link set server0 name eth0 up")?;
    eventually("eth0 is up", || {
        Ok(lab.server.run("ip link show eth0")?.contains("state UP"))
    })?;
    Ok(lab)
}

pub fn has_xdp_program(lab: &Lab) -> Outcome<bool> {
    Ok(lab.server.run("ip link show eth0")?.contains("prog/xdp"))
}

/// Prints the journal of some units at its end. The test harness shows that only for a test that failed.
pub struct Journal<'a>(pub &'a Lab, pub &'a str);

impl Drop for Journal<'_> {
    fn drop(&mut self) {
        let journal = self.0.server.run(&format!("journalctl {} -n 80", self.1));
        eprintln!("{}", journal.unwrap_or_else(|error| error.to_string()));
    }
}

pub fn property_of(lab: &Lab, unit: &str, name: &str) -> Outcome<String> {
    let value = (lab.server).run(&format!("systemctl show {unit} --value -p {name}"))?;
    Ok(value.trim().into())
}

/// Builds the package, with `suffix` on its version, and installs it.
pub fn install(lab: &Lab, suffix: &str) -> Outcome {
    let (output, shunt) = (tempfile::tempdir()?, built_program("shunt")?);
    let mut build = Command::new(deploy_directory().join("deb/build.sh"));
    build
        .arg(shunt.parent().ok_or("no directory")?)
        .arg(output.path());
    output_of(
        build
            .env("VERSION_SUFFIX", suffix)
            .env("DPKG_DEB_COMPRESSOR_TYPE", "none"),
    )?;
    let package = fs::read_dir(&output)?.next().ok_or("no package")??.path();
    lab.server
        .write_file("/tmp/shunt.deb", fs::read(package)?)?;
    lab.server.run("apt-get install -y /tmp/shunt.deb")?;
    Ok(())
}
