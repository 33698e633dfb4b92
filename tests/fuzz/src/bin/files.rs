#![cfg_attr(fuzzing, no_main)]

shunt_fuzz::fuzz_target!(|data: &[u8]| shunt_sim::fuzz::files(data));
