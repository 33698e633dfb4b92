//! Our objects as libbpf loads them, which is how bpftool, iproute2 and libxdp would.

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use libbpf_rs::{MapCore, MapFlags, MapHandle, Object, ObjectBuilder, ProgramInput};
use shunt_xdp::{Action, TestOutcome};

use crate::frames::*;

/// Past the longest headers that the tests make.
const LAST_SPLIT: usize = 160;

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    SingleBuffer,
    /// For several buffers. It gets each frame with every length of the first, which takes Linux 6.18.
    Split,
    /// The code that runs in a dispatcher, here as a program of its own.
    Extension,
}

pub struct Loaded(Object, Variant);

impl Loaded {
    /// Uses these maps in place of those with the same names.
    pub fn new(variant: Variant, map_ids: &[u32]) -> Self {
        let file = match variant {
            Variant::SingleBuffer => "steer.o",
            Variant::Split => "steer-frags.o",
            Variant::Extension => "extension.o",
        };
        let path = Path::new(env!("OUT_DIR")).join(file);
        let mut object = ObjectBuilder::default().open_file(path).unwrap();
        for id in map_ids {
            let shared = MapHandle::from_map_id(*id).unwrap();
            // The kernel keeps 15 bytes of a name.
            let has_name =
                |name: &[u8]| name[..name.len().min(15)] == *shared.name().as_encoded_bytes();
            let mut maps = object.maps_mut();
            let map = maps.find(|map| has_name(map.name().as_encoded_bytes()));
            map.unwrap().reuse_fd(shared.as_fd()).unwrap();
        }
        Self(object.load().unwrap(), variant)
    }

    /// Enables an extension for as long as `socket` is open.
    pub fn set_owner(&self, socket: &impl AsRawFd) {
        if let Some(map) = self.0.maps().find(|map| map.name() == "owner") {
            let (key, value) = (1_u32.to_ne_bytes(), socket.as_raw_fd().to_ne_bytes());
            map.update(&key, &value, MapFlags::ANY).unwrap();
        }
    }

    /// One outcome for each layout of the frame.
    pub fn run(&self, frame: &[u8]) -> Vec<TestOutcome> {
        let lengths = match self.1 {
            Variant::Split => 0..frame.len().min(LAST_SPLIT),
            _ => frame.len()..frame.len() + 1,
        };
        lengths.map(|length| self.run_once(frame, length)).collect()
    }

    fn run_once(&self, frame: &[u8], first_buffer: usize) -> TestOutcome {
        // `struct xdp_md`, whose second field is `data_end`.
        let mut context = [0; 24];
        context[4..8].copy_from_slice(&(first_buffer as u32).to_ne_bytes());
        let mut output = vec![0; frame.len() + 40];
        let input = ProgramInput {
            context_in: Some(&mut context),
            data_in: Some(frame),
            data_out: Some(&mut output),
            ..ProgramInput::default()
        };
        let result = self.0.progs_mut().next().unwrap().test_run(input).unwrap();
        TestOutcome {
            action: result.return_value.into(),
            frame: result.data.unwrap().to_vec(),
            duration: result.duration,
        }
    }
}

#[test]
fn with_maps_of_its_own_the_program_passes_everything() {
    for variant in [Variant::SingleBuffer, Variant::Split, Variant::Extension] {
        let outcomes = Loaded::new(variant, &[]).run(&ack(&ipv4()));
        assert!(outcomes.iter().all(|one| one.action == Action::Pass));
    }
}

#[test]
fn an_extension_passes_everything_once_its_owners_socket_closes() {
    let (program, owner) = (crate::Program::new(), crate::xdp_socket());
    let extension = Loaded::new(Variant::Extension, &program.map_ids().unwrap());
    let action = || extension.run(&ack(&ipv4()))[0].action;
    assert_eq!(action(), Action::Pass);
    extension.set_owner(&owner);
    assert_eq!(action(), Action::Redirect);
    drop(owner);
    // A child that another test is starting may hold the socket for a moment.
    let passes = || (action() == Action::Pass).then_some(());
    assert!(shunt_testbed::wait_until(std::time::Duration::from_secs(10), passes).is_some());
}
