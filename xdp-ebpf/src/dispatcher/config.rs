//! A dispatcher's only map, which says how its components are run.

use std::path::Path;
use std::{env, fs};

use aya::maps::{Array, Map, MapData};
use aya::programs::{ProgramFd, ProgramInfo, Xdp};
use aya::{EbpfLoader, Pod};

use crate::{Error, objects};

pub(super) const DISPATCHER_NAME: &str = "xdp_dispatcher";
pub(super) const SLOTS: usize = 10;
const MAGIC: u8 = 236;
const BPF_F_XDP_HAS_FRAGS: u32 = 1 << 5;
/// What a slot returns once its component has gone.
const EMPTY_SLOT: u32 = 31;
const XDP_PASS: u32 = 2;

/// libxdp changes only a dispatcher of its own version, so we keep the version that we find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    /// libxdp 1.3 to 1.5.
    V2 = 2,
    /// From libxdp 1.6.
    V3 = 3,
}

impl Version {
    /// That of the libxdp on this host, for a hook that has no dispatcher yet.
    pub(super) fn installed() -> Self {
        let multiarch = format!("/usr/lib/{}-linux-gnu", env::consts::ARCH);
        let places = [
            "/usr/local/lib",
            "/usr/local/lib64",
            &multiarch,
            "/usr/lib64",
            "/usr/lib",
        ];
        Self::of_library_in(&places.map(Path::new))
    }

    fn of_library_in(directories: &[&Path]) -> Self {
        let minor = |directory: &&Path| {
            let file = fs::canonicalize(directory.join("libxdp.so.1")).ok()?;
            let release = file.file_name()?.to_str()?.strip_prefix("libxdp.so.1.")?;
            release.split('.').next()?.parse::<u32>().ok()
        };
        match directories.iter().find_map(minor) {
            Some(6..) => Self::V3,
            _ => Self::V2,
        }
    }
}

/// How one component is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot {
    /// The lowest runs first.
    pub(super) priority: u32,
    chain_actions: u32,
    load_flags: u32,
}

impl Slot {
    /// After filters and balancers: libxdp's default priority is 50. What we pass goes on.
    pub(super) fn for_shunt(multi_buffer: bool) -> Self {
        Self {
            priority: 1000,
            chain_actions: 1 << XDP_PASS | 1 << EMPTY_SLOT,
            load_flags: BPF_F_XDP_HAS_FRAGS * u32::from(multi_buffer),
        }
    }
}

/// `struct config` in `bpf/dispatcher.c`, as version 2 has it.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Config {
    magic: u8,
    version: u8,
    slots_used: u8,
    is_multi_buffer: u8,
    chain_actions: [u32; SLOTS],
    priorities: [u32; SLOTS],
    load_flags: [u32; SLOTS],
}

#[repr(C)]
#[derive(Clone, Copy)]
struct ConfigV3 {
    common: Config,
    is_device_bound: [u8; 4],
}

// SAFETY: `repr(C)`, integers only, no padding.
unsafe impl Pod for Config {}
// SAFETY: as above.
unsafe impl Pod for ConfigV3 {}

pub(super) fn read(dispatcher: &ProgramInfo) -> Result<(Version, Vec<Slot>), Error> {
    fn value<T: Pod>(dispatcher: &ProgramInfo, version: Version) -> Option<(Version, T)> {
        let map = MapData::from_id(*dispatcher.map_ids().ok()??.first()?).ok()?;
        Some((
            version,
            Array::try_from(Map::Array(map)).ok()?.get(&0, 0).ok()?,
        ))
    }
    let found = match value::<ConfigV3>(dispatcher, Version::V3) {
        Some((_, config)) if config.is_device_bound[0] != 0 => {
            return Err(Error::Sharing(
                "its dispatcher is bound to the device: load the other programs unbound".into(),
            ));
        }
        Some((version, config)) => Some((version, config.common)),
        None => value::<Config>(dispatcher, Version::V2),
    };
    let (version, config) = found
        .filter(|(version, config)| (config.magic, config.version) == (MAGIC, *version as u8))
        .ok_or_else(|| {
            Error::Sharing(
                "its dispatcher is not of version 2 or 3: load the other programs with libxdp 1.3 \
                 to 1.6"
                    .into(),
            )
        })?;
    let slot = |index: usize| Slot {
        priority: config.priorities[index],
        chain_actions: config.chain_actions[index],
        load_flags: config.load_flags[index],
    };
    let used = SLOTS.min(config.slots_used.into());
    Ok((version, (0..used).map(slot).collect()))
}

/// Loads a dispatcher with at most [`SLOTS`] slots, which are still empty.
pub(super) fn load(version: Version, slots: &[Slot]) -> Result<(ProgramFd, u32), Error> {
    const LOAD: &str = "load a dispatcher";
    let is_multi_buffer = (slots.iter()).all(|slot| slot.load_flags & BPF_F_XDP_HAS_FRAGS != 0);
    let mut common = Config {
        magic: MAGIC,
        version: version as u8,
        slots_used: slots.len() as u8,
        is_multi_buffer: is_multi_buffer.into(),
        ..Config::default()
    };
    for (index, slot) in slots.iter().enumerate() {
        common.priorities[index] = slot.priority;
        common.chain_actions[index] = slot.chain_actions;
        common.load_flags[index] = slot.load_flags;
    }
    let v3 = ConfigV3 {
        common,
        is_device_bound: [0; 4],
    };
    let mut loader = EbpfLoader::new();
    let (loader, object) = match version {
        Version::V2 => (
            loader.override_global("config", &common, true),
            &objects::DISPATCHER_2,
        ),
        Version::V3 => (
            loader.override_global("config", &v3, true),
            &objects::DISPATCHER_3,
        ),
    };
    let object = loader.btf(None).load(object.choose(is_multi_buffer));
    let mut object = object.map_err(Error::while_sharing(LOAD))?;
    let loaded = objects::program(&mut object, DISPATCHER_NAME).and_then(|program: &mut Xdp| {
        program.load()?;
        Ok((program.fd()?.try_clone()?, program.info()?.id()))
    });
    loaded.map_err(Error::while_sharing(LOAD))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_is_read_as_it_was_loaded() {
        let filter = Slot {
            priority: 10,
            chain_actions: 6,
            load_flags: 0,
        };
        let ours = Slot::for_shunt(true);
        for version in [Version::V2, Version::V3] {
            for slots in [&[filter, ours][..], &[ours; SLOTS]] {
                let (_program, id) = load(version, slots).unwrap();
                let mut all = aya::programs::loaded_programs().flatten();
                let info = all.find(|info| info.id() == id).unwrap();
                assert_eq!(read(&info).unwrap(), (version, slots.to_vec()));
            }
        }
    }

    #[test]
    fn a_new_dispatcher_has_the_version_of_the_installed_library() {
        for (release, version) in [
            ("3.0", Version::V2),
            ("5.0", Version::V2),
            ("6.0", Version::V3),
        ] {
            let directory = tempfile::tempdir().unwrap();
            let places = [directory.path()];
            assert_eq!(Version::of_library_in(&places), Version::V2);
            let library = places[0].join(format!("libxdp.so.1.{release}"));
            fs::write(&library, "").unwrap();
            std::os::unix::fs::symlink(library, places[0].join("libxdp.so.1")).unwrap();
            assert_eq!(Version::of_library_in(&places), version);
        }
    }
}
