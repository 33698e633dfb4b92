//! The compiled programs, which `build.rs` makes.

use aya::Ebpf;
use aya::programs::{Program, ProgramError};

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
pub(crate) static EXTENSION: Object = object!("extension");
pub(crate) static DISPATCHER_2: Object = object!("dispatcher-2");
pub(crate) static DISPATCHER_3: Object = object!("dispatcher-3");

pub(crate) fn program<'a, T>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut T, ProgramError>
where
    &'a mut T: TryFrom<&'a mut Program, Error = ProgramError>,
{
    (object.program_mut(name).ok_or(ProgramError::NotLoaded)?).try_into()
}
