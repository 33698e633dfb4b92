//! No message from the kernel, of any version, is too odd to be read or skipped.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| shunt_host::read_as_netlink(data));
