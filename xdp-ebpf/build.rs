//! Compiles the XDP programs with clang. `make lint` checks them for warnings.

use std::env;
use std::path::PathBuf;
use std::process::{Command, exit};

const REMEDY: &str = "install clang, libbpf-dev and the kernel's headers, or run deploy/setup.sh";

/// A name, its source and its macro. Each is compiled for one buffer and for several.
const OBJECTS: [[&str; 3]; 4] = [
    ["steer", "bpf/steer.c", "-DEXTENSION=0"],
    ["extension", "bpf/steer.c", "-DEXTENSION=1"],
    ["dispatcher-2", "bpf/dispatcher.c", "-DVERSION=2"],
    ["dispatcher-3", "bpf/dispatcher.c", "-DVERSION=3"],
];

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    for [name, source, define] in OBJECTS {
        compile(&format!("{name}.o"), &[source, define, "-DMULTI_BUFFER=0"]);
        let name = format!("{name}-frags.o");
        compile(&name, &[source, define, "-DMULTI_BUFFER=1"]);
    }
}

fn compile(object: &str, arguments: &[&str]) {
    let variable = |name| env::var(name).expect("cargo sets this for build scripts");
    let target = match variable("CARGO_CFG_TARGET_ENDIAN").as_str() {
        "big" => "bpfeb",
        _ => "bpfel",
    };
    // Debian keeps <asm/types.h> here, where clang does not look for a BPF target.
    let multiarch = format!("/usr/include/{}-linux-gnu", env::consts::ARCH);
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());

    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-c"])
        .args(["-fno-strict-aliasing", "-fdebug-compilation-dir=."])
        .args(["-idirafter", &multiarch])
        .args(arguments)
        .arg("-o")
        .arg(PathBuf::from(variable("OUT_DIR")).join(object))
        .status();
    match status {
        Ok(status) if status.success() => return,
        Ok(_) => eprintln!("{clang} could not compile the XDP program: {REMEDY}"),
        Err(error) => eprintln!("cannot run {clang} ({error}): {REMEDY}"),
    }
    exit(1);
}
