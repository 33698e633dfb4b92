//! The value of a flag is taken or refused, and a header or a method never holds a line break.

#![cfg_attr(fuzzing, no_main)]

use shunt::{CpuList, ListenAddr, Prefix};
use shunt_load::{StatusSet, Url, request, units};

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    let text = &*String::from_utf8_lossy(data);
    let _ = (units::parse_count(text), units::parse_time_with_unit(text));
    let _ = (
        units::parse_timestamp(text),
        units::parse_percent(text),
        text.parse::<StatusSet>(),
    );
    let _ = (text.parse::<Url>(), text.parse::<CpuList>());
    if let Ok(prefix) = text.parse::<Prefix>() {
        assert_eq!(prefix.to_string().parse().ok(), Some(prefix));
    }
    if let Ok(address) = text.parse::<ListenAddr>() {
        assert_eq!(address.to_string().parse().ok(), Some(address));
    }
    let lines = [request::parse_header(text), request::parse_method(text)];
    for line in lines.into_iter().flatten() {
        assert!(!line.contains(['\r', '\n', '\0']), "{line:?}");
    }
});
