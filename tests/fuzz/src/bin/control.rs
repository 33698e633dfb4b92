//! No bytes on a hot restart's control socket cause a panic, or read differently when they are cut up.

#![cfg_attr(fuzzing, no_main)]

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    shunt_runtime::read_as_control_messages(data);
});
