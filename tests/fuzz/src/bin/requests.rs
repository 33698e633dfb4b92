//! The load generator reads a file of requests, and the URLs in it, or says why not in plain text.

#![cfg_attr(fuzzing, no_main)]

use shunt_load::request::Encoding;
use shunt_load::request_file;

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    // A line with this would have any file of the machine read.
    if data.contains(&b'@') {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, data).unwrap();
    let named = "http://a.test/".parse().ok();
    for (server, encoding) in [
        (None, Encoding::Http2),
        (named, Encoding::Http1 { close: false }),
    ] {
        match request_file::read(file.path(), server.as_ref(), &Default::default(), encoding) {
            Ok((_, requests)) => assert!(requests.iter().all(|(_, weight)| weight.is_finite())),
            Err(problem) => assert!(!problem.contains(char::is_control), "{problem:?}"),
        }
    }
});
