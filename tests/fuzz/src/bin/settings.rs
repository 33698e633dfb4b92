//! A file of settings is taken, or refused in one line.

#![cfg_attr(fuzzing, no_main)]

use shunt::{Builder, Config};

shunt_fuzz::fuzz_target!(|data: &[u8]| {
    // A key with this in its name would have any file of the machine read.
    if data
        .to_ascii_lowercase()
        .windows(4)
        .any(|word| word == b"file")
    {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, data).unwrap();
    let outcome = Config::load(&file).and_then(|config| Builder::new("eth0").configure(&config));
    if let Err(error) = outcome {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
    }
});
