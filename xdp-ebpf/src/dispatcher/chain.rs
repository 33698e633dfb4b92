//! The components on a hook: reading them, and swapping in a dispatcher with a changed set.

use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io};

use aya::maps::{Map, MapData, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{Extension, ProgramError, ProgramFd, ProgramInfo, loaded_programs};

use super::config::{self, DISPATCHER_NAME, SLOTS, Slot, Version};
use super::netlink;
use super::pins::{Pins, link_pin, make_directory, program_pin};
use crate::layout::OWNER_ALIVE;
use crate::objects::PROGRAM_NAME;
use crate::{Error, Mode, sys};

const BPF_NOEXIST: u64 = 1;
/// libxdp swaps a dispatcher without the lock, so a change can lose a race and must start again.
const ATTEMPTS: usize = 10;

pub(super) struct Component {
    pub(super) program: ProgramFd,
    pub(super) id: u32,
    pub(super) name: String,
    pub(super) slot: Slot,
}

impl Component {
    pub(super) fn is_shunt(&self) -> bool {
        self.name == PROGRAM_NAME
    }
}

/// The dispatcher on a hook.
pub(super) struct Chain {
    program: ProgramFd,
    id: u32,
    pub(super) mode: Mode,
    version: Version,
    /// In their order, without those of ours whose process has ended.
    pub(super) components: Vec<Component>,
    has_stale: bool,
}

/// `None` if the program has gone, or without CAP_SYS_ADMIN.
pub(super) fn program_info(id: u32) -> Option<ProgramInfo> {
    loaded_programs().flatten().find(|info| info.id() == id)
}

pub(super) fn is_dispatcher(program: &ProgramInfo) -> bool {
    program.name_as_str() == Some(DISPATCHER_NAME)
}

impl Chain {
    /// `None` if the hook has no dispatcher.
    pub(super) fn read(pins: &Pins, ifindex: u32) -> Result<Option<Self>, Error> {
        const READ: &str = "read the dispatcher";
        let attached = match netlink::attached(ifindex) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Err(Error::NoInterface),
            attached => attached.map_err(Error::while_sharing(READ)),
        };
        let Some((id, mode)) = attached? else {
            return Ok(None);
        };
        let Some(info) = program_info(id).filter(is_dispatcher) else {
            return Ok(None);
        };
        let (version, slots) = config::read(&info)?;
        let directory = pins.directory(ifindex, id);
        if !directory.exists() {
            return Err(Error::Sharing(format!(
                "its dispatcher's programs are not pinned in {}: mount the BPF file system that \
                 has them there, or name it in LIBXDP_BPFFS",
                directory.display()
            )));
        }
        let mut chain = Self {
            program: info.fd().map_err(Error::while_sharing(READ))?,
            id,
            mode,
            version,
            components: Vec::new(),
            has_stale: false,
        };
        for (index, slot) in slots.into_iter().enumerate() {
            (chain.add(&program_pin(&directory, index), slot))
                .map_err(Error::while_sharing(READ))?;
        }
        Ok(Some(chain))
    }

    fn add(&mut self, pin: &Path, slot: Slot) -> Result<(), ProgramError> {
        let info = ProgramInfo::from_pin(pin)?;
        let component = Component {
            program: info.fd()?,
            id: info.id(),
            name: info.name_as_str().unwrap_or_default().to_owned(),
            slot,
        };
        match component.is_shunt() && has_lost_its_owner(&info) {
            true => self.has_stale = true,
            false => self.components.push(component),
        }
        Ok(())
    }
}

/// User space cannot read an XSKMAP. It can only see whether an entry is free to be set.
fn has_lost_its_owner(program: &ProgramInfo) -> bool {
    let is_owner = |map: &MapData| map.info().is_ok_and(|info| info.name() == b"owner");
    let ids = program.map_ids().ok().flatten().unwrap_or_default();
    let map = ids.into_iter().flat_map(MapData::from_id).find(is_owner);
    let map = map.and_then(|map| XskMap::try_from(Map::XskMap(map)).ok());
    let (Some(mut map), Ok(socket)) = (map, sys::unbound_xdp_socket()) else {
        return false;
    };
    map.set(OWNER_ALIVE, socket.as_fd(), BPF_NOEXIST).is_ok() && map.unset(OWNER_ALIVE).is_ok()
}

pub(super) fn no_free_slot() -> Error {
    Error::Sharing(format!(
        "its dispatcher already has {SLOTS} programs: remove one with `xdp-loader unload`"
    ))
}

/// Each change also removes our stale components.
#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    /// The mode is for a hook that has no dispatcher yet.
    Add(&'a Component, Mode),
    Remove(Option<u32>),
}

/// Removes the components that killed processes have left.
pub(crate) fn remove_stale(ifindex: u32) -> Result<(), Error> {
    remove(ifindex, None)
}

pub(super) fn remove(ifindex: u32, program: Option<u32>) -> Result<(), Error> {
    // A host with no dispatcher needs no BPF file system.
    let attached = netlink::attached(ifindex).ok().flatten();
    if !(attached.and_then(|(id, _)| program_info(id))).is_some_and(|it| is_dispatcher(&it)) {
        return Ok(());
    }
    apply(ifindex, Change::Remove(program))?.map_err(Error::while_sharing("swap the dispatcher"))
}

/// The inner error is the device's refusal.
pub(super) fn apply(ifindex: u32, change: Change<'_>) -> Result<io::Result<()>, Error> {
    for _ in 1..ATTEMPTS {
        match apply_once(ifindex, change)? {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {}
            outcome => return Ok(outcome),
        }
    }
    apply_once(ifindex, change)
}

fn apply_once(ifindex: u32, change: Change<'_>) -> Result<io::Result<()>, Error> {
    let pins = Pins::lock()?;
    let old = Chain::read(&pins, ifindex)?;
    let mut components = Vec::from_iter(old.iter().flat_map(|old| &old.components));
    let mode = match (change, &old) {
        (Change::Add(new, mode), _) => {
            if old.as_ref().is_some_and(|old| old.mode != mode) {
                return Err(Error::AlreadyAttached);
            }
            // In front of the process that we replace, which has the same priority.
            let place = components.partition_point(|it| it.slot.priority < new.slot.priority);
            components.insert(place, new);
            mode
        }
        (Change::Remove(id), Some(old)) => {
            components.retain(|component| Some(component.id) != id);
            if components.len() == old.components.len() && !old.has_stale {
                return Ok(Ok(()));
            }
            old.mode
        }
        (Change::Remove(_), None) => return Ok(Ok(())),
    };
    if components.len() > SLOTS {
        return Err(no_free_slot());
    }
    let version = (old.as_ref()).map_or_else(Version::installed, |old| old.version);
    let slots = Vec::from_iter(components.iter().map(|component| component.slot));
    let new = (!slots.is_empty()).then(|| config::load(version, &slots));
    let new = new.transpose()?;

    let unpin = |id| drop(fs::remove_dir_all(pins.directory(ifindex, id)));
    if let Some((program, id)) = &new {
        link_and_pin(program, &components, &pins.directory(ifindex, *id))
            .inspect_err(|_| unpin(*id))
            .map_err(Error::while_sharing("add a program to the dispatcher"))?;
    }
    let swapped = netlink::swap(
        ifindex,
        mode,
        old.as_ref().map(|old| old.program.as_fd()),
        new.as_ref().map(|(program, _)| program.as_fd()),
    );
    let unused = match swapped {
        Ok(()) => old.as_ref().map(|old| old.id),
        Err(_) => new.map(|(_, id)| id),
    };
    unused.into_iter().for_each(unpin);
    Ok(swapped)
}

fn link_and_pin(
    dispatcher: &ProgramFd,
    components: &[&Component],
    directory: &Path,
) -> Result<(), ProgramError> {
    make_directory(directory)?;
    for (slot, component) in components.iter().enumerate() {
        let pin = program_pin(directory, slot);
        sys::pin(component.program.as_fd(), &pin)?;
        let mut extension = Extension::from_pin(pin)?;
        let link = extension.attach_to_program(dispatcher, &format!("prog{slot}"))?;
        let link = FdLink::from(extension.take_link(link)?);
        link.pin(link_pin(directory, slot))
            .map_err(io::Error::other)?;
    }
    Ok(())
}
