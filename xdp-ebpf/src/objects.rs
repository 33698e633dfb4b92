//! The compiled programs, which `build.rs` makes.

/// The entry point of the steering program.
pub(crate) const PROGRAM_NAME: &str = "shunt";

/// One program, for frames of one buffer and of several.
pub(crate) struct Object([&'static [u8]; 2]);

impl Object {
    pub(crate) fn choose(&self, multi_buffer: bool) -> &'static [u8] {
        self.0[usize::from(multi_buffer)]
    }
}

macro_rules! object {
    ($name:literal) => {
        Object([
            aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/", $name, ".o")),
            aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/", $name, "-frags.o")),
        ])
    };
}

pub(crate) static STEER: Object = object!("steer");
