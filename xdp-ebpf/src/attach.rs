//! Attaches the program, alone or through a dispatcher. Either way it stops steering when the
//! process ends, however that ends.
//!
//! Alone, it is attached through a BPF link. aya's own `attach` falls back to netlink when a driver
//! says EINVAL. A netlink attachment would outlive a killed process and go on taking its ports'
//! traffic, so the link is made here.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::dispatcher::{self, Member, Registration};
use crate::{Error, Mode, ModeRequest, sys};

/// The link of a process that has just exited can take a moment to go.
const BUSY_TIMEOUT: Duration = Duration::from_millis(300);
const BUSY_PAUSE: Duration = Duration::from_millis(10);

/// The loaded program, in the form in which it is attached.
#[derive(Clone, Copy)]
pub(crate) enum Attachable<'a> {
    Alone(BorrowedFd<'a>),
    InDispatcher(&'a Member),
}

/// Keeps the program on its interface until dropped.
#[derive(Debug)]
#[must_use = "dropping the attachment detaches the program"]
pub struct Attachment {
    handle: Handle,
    mode: Mode,
    native_refusal: Option<io::Error>,
    /// Another process needs the attachment too, so dropping this leaves it attached.
    pub is_shared: bool,
}

#[derive(Debug)]
enum Handle {
    Link(OwnedFd),
    Dispatcher(Registration),
}

impl Attachment {
    pub(crate) fn new(
        program: Attachable<'_>,
        ifindex: u32,
        mut request: ModeRequest,
    ) -> Result<Self, Error> {
        // If that fails, the attempt to attach says what is in the way.
        let _ = dispatcher::remove_stale(ifindex);
        if let Attachable::InDispatcher(_) = program {
            request = dispatcher::narrow(request, ifindex)?;
        }
        // The inner error is the device's refusal.
        let attach = |mode, native_refusal| {
            let handle = match program {
                Attachable::Alone(program) => {
                    link_when_free(program, ifindex, mode).map(Handle::Link)
                }
                Attachable::InDispatcher(member) => {
                    member.join(ifindex, mode, None)?.map(Handle::Dispatcher)
                }
            };
            Ok::<_, Error>(handle.map(|handle| Self {
                handle,
                mode,
                native_refusal,
                is_shared: false,
            }))
        };
        let mut native_refusal = None;
        if request != ModeRequest::Generic {
            let error = match attach(Mode::Native, None)? {
                Ok(attachment) => return Ok(attachment),
                Err(error) => error,
            };
            if let Some(error) = refusal_of_any_mode(&error, ifindex) {
                return Err(error);
            }
            if request == ModeRequest::Native {
                return Err(Error::NativeRefused(error));
            }
            native_refusal = Some(error);
        }
        attach(Mode::Generic, native_refusal)?.map_err(|error| explain(error, ifindex))
    }

    /// `descriptor` is a copy of that of another process's attachment.
    pub(crate) fn adopt(
        program: Attachable<'_>,
        ifindex: u32,
        descriptor: OwnedFd,
        mode: Mode,
    ) -> Result<Self, Error> {
        let file = File::from(descriptor);
        let is_socket = (file.metadata()).is_ok_and(|it| it.file_type().is_socket());
        let handle = match (program, is_socket) {
            (Attachable::Alone(_), false) => Handle::Link(file.into()),
            (Attachable::InDispatcher(member), true) => {
                let joined = member.join(ifindex, mode, Some(file.into()))?;
                Handle::Dispatcher(joined.map_err(|error| explain(error, ifindex))?)
            }
            _ => return Err(Error::SharingChanged),
        };
        Ok(Self {
            handle,
            mode,
            native_refusal: None,
            is_shared: true,
        })
    }

    pub(crate) fn set_program(&self, program: Attachable<'_>) -> Result<(), Error> {
        match (&self.handle, program) {
            (Handle::Link(link), Attachable::Alone(program)) => sys::update_link(link, program)
                .map_err(Error::while_trying_to("swap the XDP program")),
            (Handle::Dispatcher(registration), Attachable::InDispatcher(member)) => {
                member.enable(registration)
            }
            _ => Err(Error::SharingChanged),
        }
    }

    /// Fails if another tool has taken the program out of its dispatcher.
    pub fn verify(&mut self) -> Result<(), Error> {
        match &mut self.handle {
            Handle::Link(_) => Ok(()),
            Handle::Dispatcher(registration) => registration.verify(),
        }
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Why [`ModeRequest::Auto`] fell back to generic mode, if it did.
    pub fn native_refusal(&self) -> Option<&io::Error> {
        self.native_refusal.as_ref()
    }
}

/// The program steers for as long as any process has this descriptor.
impl AsFd for Attachment {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.handle {
            Handle::Link(link) => link.as_fd(),
            Handle::Dispatcher(registration) => registration.as_fd(),
        }
    }
}

/// Closing the descriptor is not enough while a forked child still has a copy of it.
impl Drop for Attachment {
    fn drop(&mut self) {
        match &self.handle {
            _ if self.is_shared => {}
            Handle::Link(link) => drop(sys::detach_link(link)),
            Handle::Dispatcher(registration) => drop(registration.leave()),
        }
    }
}

fn explain(error: io::Error, ifindex: u32) -> Error {
    refusal_of_any_mode(&error, ifindex)
        .unwrap_or_else(|| Error::while_trying_to("attach the XDP program")(error))
}

fn refusal_of_any_mode(error: &io::Error, ifindex: u32) -> Option<Error> {
    match error.raw_os_error()? {
        libc::EPERM => Some(Error::Privilege),
        // EEXIST means that the other program is attached in the other mode.
        libc::EBUSY | libc::EEXIST => Some(Error::AlreadyAttached),
        _ if !interface_exists(ifindex) => Some(Error::NoInterface),
        _ => None,
    }
}

fn interface_exists(ifindex: u32) -> bool {
    let mut name = [0; libc::IF_NAMESIZE];
    // SAFETY: the buffer has the IF_NAMESIZE bytes that the call may write.
    !unsafe { libc::if_indextoname(ifindex, name.as_mut_ptr()) }.is_null()
}

fn link_when_free(program: BorrowedFd<'_>, ifindex: u32, mode: Mode) -> io::Result<OwnedFd> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match sys::create_link(program, ifindex, mode) {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                thread::sleep(BUSY_PAUSE);
            }
            result => return result,
        }
    }
}
