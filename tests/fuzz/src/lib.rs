//! Internal to Shunt: the entry point of the fuzz targets.
//!
//! Under cargo-fuzz a target is a libFuzzer program. In any other build it runs once on each file
//! that it is given, so `make lint` checks the targets with the rest of the workspace.

#[cfg(fuzzing)]
pub use libfuzzer_sys::fuzz_target;

#[cfg(not(fuzzing))]
#[macro_export]
macro_rules! fuzz_target {
    ($target:expr) => {
        fn main() -> Result<(), String> {
            $crate::replay($target)
        }
    };
}

/// Runs `target` on each file that the command line names.
pub fn replay(target: fn(&[u8])) -> Result<(), String> {
    let paths: Vec<_> = std::env::args_os().skip(1).collect();
    if paths.is_empty() {
        return Err("name the input files to replay, or run the target with cargo-fuzz".into());
    }
    for path in paths {
        let input = std::fs::read(&path);
        target(&input.map_err(|error| format!("cannot read {}: {error}", path.display()))?);
    }
    Ok(())
}
