//! No message from the kernel, of any version, is too odd to be read or skipped.

#![cfg_attr(fuzzing, no_main)]

shunt_fuzz::fuzz_target!(|data: &[u8]| shunt_host::read_as_netlink(data));
