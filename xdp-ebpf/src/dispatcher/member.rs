//! Our own program as a component, and the socket that ties it to this process.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use aya::maps::{MapData, XskMap};
use aya::programs::{Extension, ProgramError, loaded_programs};
use aya::{Ebpf, EbpfLoader};

use super::chain::{self, Change, Component};
use super::config::{self, DISPATCHER_NAME, Slot, Version};
use super::hook::Hook;
use super::{netlink, pins};
use crate::layout::{OWNER_ALIVE, OWNER_ENABLED, take_map};
use crate::objects::{self, PROGRAM_NAME};
use crate::{Error, Mode, sys};

/// Whether this process and this kernel can run a dispatcher. It attaches nothing to a device.
pub fn check_sharing() -> Result<(), Error> {
    if matches!(loaded_programs().next(), Some(Err(ProgramError::SyscallError(error)))
        if error.io_error.raw_os_error() == Some(libc::EPERM))
    {
        return Err(Error::SharingPrivilege);
    }
    pins::bpffs()?;
    // Any small program will do as the extension.
    let object = objects::DISPATCHER_2.choose(false);
    let attached = load_extension(object, DISPATCHER_NAME)?.and_then(|mut object| {
        objects::program(&mut object, DISPATCHER_NAME).and_then(Extension::attach)
    });
    attached.map(drop).map_err(|_| {
        Error::Sharing(
            "this kernel refuses BPF extensions (freplace): use one that has BTF and the BPF JIT \
             and permits them, or run Shunt alone, without `share-xdp`"
                .into(),
        )
    })
}

/// The inner error is the kernel's refusal of the extension itself.
fn load_extension(object: &[u8], name: &str) -> Result<Result<Ebpf, ProgramError>, Error> {
    // The kernel verifies an extension against one dispatcher, and then lets it join others.
    let (target, _) = config::load(Version::V2, &[Slot::for_shunt(false)])?;
    let object = EbpfLoader::new().btf(None).extension(name).load(object);
    let mut object = object.map_err(Error::while_trying_to("load the XDP program"))?;
    let loaded = objects::program::<Extension>(&mut object, name)
        .and_then(|extension| extension.load(target, "prog0"));
    Ok(loaded.map(|()| object))
}

pub(crate) struct Member {
    component: Component,
    owner_map: Mutex<XskMap<MapData>>,
    owner: Mutex<Weak<Owner>>,
}

/// Our program on one device.
#[derive(Debug)]
pub(crate) struct Registration {
    ifindex: u32,
    program: u32,
    owner: Arc<Owner>,
    /// Keeps the old process's program steering until ours does, even if that process dies.
    old_owner: Mutex<Option<OwnedFd>>,
    /// The dispatcher in which our program was last seen.
    verified: Option<u32>,
}

/// One for all devices, since they have one program.
#[derive(Debug)]
struct Owner {
    socket: OwnedFd,
    /// Declared after the socket, so that our program is stale by the time that this is dropped.
    devices: Cleanup,
}

#[derive(Debug, Default)]
struct Cleanup(Mutex<Vec<u32>>);

impl Drop for Cleanup {
    fn drop(&mut self) {
        for ifindex in lock(&self.0).drain(..) {
            // A process that has given up its privileges leaves this to the next start.
            let _ = chain::remove_stale(ifindex);
        }
    }
}

impl Member {
    pub(crate) fn load(multi_buffer: bool) -> Result<(Ebpf, Self), Error> {
        const LOAD: &str = "load the XDP program as an extension";
        check_sharing()?;
        let object = load_extension(objects::EXTENSION.choose(multi_buffer), PROGRAM_NAME)?;
        let mut object = object.map_err(Error::while_trying_to(LOAD))?;
        let extension = objects::program::<Extension>(&mut object, PROGRAM_NAME);
        let component = extension.and_then(|extension| {
            Ok(Component {
                program: extension.fd()?.try_clone()?,
                id: extension.info()?.id(),
                name: PROGRAM_NAME.into(),
                slot: Slot::for_shunt(multi_buffer),
            })
        });
        let member = Self {
            component: component.map_err(Error::while_trying_to(LOAD))?,
            owner_map: Mutex::new(take_map(&mut object, "owner")?),
            owner: Mutex::default(),
        };
        Ok((object, member))
    }

    /// With the socket of a process that we replace, the program waits for [`Self::enable`].
    /// The inner error is the device's refusal.
    pub(crate) fn join(
        &self,
        ifindex: u32,
        mode: Mode,
        old_owner: Option<OwnedFd>,
    ) -> Result<io::Result<Registration>, Error> {
        let owner = self.owner()?;
        if old_owner.is_none() {
            self.set(OWNER_ENABLED, &owner)?;
        }
        let joined = chain::apply(ifindex, Change::Add(&self.component, mode))?;
        Ok(joined.map(|()| {
            let mut devices = lock(&owner.devices.0);
            devices.retain(|other| *other != ifindex);
            devices.push(ifindex);
            Registration {
                ifindex,
                program: self.component.id,
                owner: Arc::clone(&owner),
                old_owner: Mutex::new(old_owner),
                verified: None,
            }
        }))
    }

    /// Needs no privilege.
    pub(crate) fn enable(&self, registration: &Registration) -> Result<(), Error> {
        self.set(OWNER_ENABLED, &registration.owner)?;
        *lock(&registration.old_owner) = None;
        Ok(())
    }

    fn owner(&self) -> Result<Arc<Owner>, Error> {
        let mut current = lock(&self.owner);
        if let Some(owner) = current.upgrade() {
            return Ok(owner);
        }
        let socket = sys::unbound_xdp_socket();
        let owner = Arc::new(Owner {
            socket: socket.map_err(Error::while_trying_to("open an AF_XDP socket"))?,
            devices: Cleanup::default(),
        });
        self.set(OWNER_ALIVE, &owner)?;
        *current = Arc::downgrade(&owner);
        Ok(owner)
    }

    fn set(&self, key: u32, owner: &Owner) -> Result<(), Error> {
        (lock(&self.owner_map).set(key, owner.socket.as_fd(), 0)).map_err(Error::while_updating)
    }
}

impl Registration {
    pub(crate) fn leave(&self) -> Result<(), Error> {
        chain::remove(self.ifindex, Some(self.program))
    }

    /// Without CAP_SYS_ADMIN, this sees only that the whole dispatcher has gone.
    pub(crate) fn verify(&mut self) -> Result<(), Error> {
        // A device that has gone is not this check's business.
        let Ok(attached) = netlink::attached(self.ifindex) else {
            return Ok(());
        };
        let (id, _) = attached.ok_or(Error::Detached)?;
        if self.verified.replace(id) == Some(id) {
            return Ok(());
        }
        match Hook::of(self.ifindex) {
            Hook::Free
            | Hook::Taken { name: Some(_) }
            | Hook::Dispatcher {
                has_server: false, ..
            } => Err(Error::Detached),
            _ => Ok(()),
        }
    }
}

impl AsFd for Registration {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.owner.socket.as_fd()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
