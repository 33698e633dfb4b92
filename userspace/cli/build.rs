//! Builds the preload library that an optimised `shunt` carries, since `cargo install` installs
//! only executables. A debug build carries none, which keeps it quick.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const LIBRARY: &str = "libshunt_preload.so";

fn main() {
    let variable = |name| env::var(name).expect(name);
    let out = PathBuf::from(variable("OUT_DIR"));
    println!("cargo::rerun-if-changed=build.rs");
    if variable("PROFILE") != "release" {
        return fs::write(out.join(LIBRARY), []).expect("OUT_DIR is writable");
    }
    for source in [
        "../preload",
        "../ipc",
        "../../Cargo.toml",
        "../../Cargo.lock",
    ] {
        println!("cargo::rerun-if-changed={source}");
    }
    // The outer build holds the locks of its own folders.
    let (target, folder) = (variable("TARGET"), out.join("preload"));
    let built = Command::new(variable("CARGO"))
        .args(["build", "--locked", "--release", "--target", &target])
        .args(["--manifest-path", "../preload/Cargo.toml"])
        .env("CARGO_TARGET_DIR", &folder)
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        .env("CARGO_PROFILE_RELEASE_STRIP", "symbols")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status();
    assert!(
        built.expect("cargo runs").success(),
        "cannot build {LIBRARY}"
    );
    let library = folder.join(target).join("release").join(LIBRARY);
    fs::copy(library, out.join(LIBRARY)).expect("cargo has built the library");
}
