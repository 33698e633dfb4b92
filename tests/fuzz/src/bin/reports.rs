//! A load report is refused in plain text, or can be shown, merged and compared.

#![cfg_attr(fuzzing, no_main)]

use shunt_load::{Diff, Results};

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    let parts = match [Results::parse(data), Results::parse(data)] {
        [Ok(one), Ok(other)] => [one, other],
        [one, _] => return assert!(!one.err().unwrap().contains(char::is_control)),
    };
    let merged = Results::merged(&parts, Default::default()).unwrap();
    for results in [&parts[0], &merged] {
        assert!(!results.to_html().contains("<script"));
        assert!(!results.to_string().contains('\x1b'));
        results.to_json().unwrap();
    }
    let _ = Diff::new(&parts[0], &merged, Default::default()).map(|diff| diff.to_string());
});
