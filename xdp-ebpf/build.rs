//! Compiles the XDP program with clang.

use std::env;
use std::path::PathBuf;
use std::process::{Command, exit};

const REMEDY: &str = "install clang, libbpf-dev and the kernel's headers, or run deploy/setup.sh";

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let variable = |name| env::var(name).expect("cargo sets this for build scripts");
    let object = PathBuf::from(variable("OUT_DIR")).join("steer.o");
    let target = match variable("CARGO_CFG_TARGET_ENDIAN").as_str() {
        "big" => "bpfeb",
        _ => "bpfel",
    };
    // Debian keeps <asm/types.h> here, where clang does not look for a BPF target.
    let multiarch = format!("/usr/include/{}-linux-gnu", env::consts::ARCH);
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());

    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g"])
        .args(["-Wall", "-Wextra", "-Werror", "-fno-strict-aliasing"])
        .args(["-fdebug-compilation-dir=.", "-idirafter", &multiarch])
        .args(["-c", "bpf/steer.c", "-o"])
        .arg(object)
        .status();
    match status {
        Ok(status) if status.success() => return,
        Ok(_) => eprintln!("{clang} could not compile the XDP program: {REMEDY}"),
        Err(error) => eprintln!("cannot run {clang} ({error}): {REMEDY}"),
    }
    exit(1);
}
