//! Attaches the program through a BPF link, which ends with the process however that ends.
//!
//! aya's own `attach` falls back to netlink when a driver says EINVAL. A netlink attachment would
//! outlive a killed process and go on taking its ports' traffic, so the link is made here.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use crate::Error;

const BPF_LINK_CREATE: libc::c_int = 28;
const BPF_LINK_UPDATE: libc::c_int = 29;
const BPF_LINK_DETACH: libc::c_int = 34;
const BPF_XDP: u32 = 37;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

/// The link of a process that has just exited can take a moment to go.
const BUSY_TIMEOUT: Duration = Duration::from_millis(300);
const BUSY_PAUSE: Duration = Duration::from_millis(10);

/// Where the program should run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ModeRequest {
    /// Native if the driver accepts it, else generic.
    #[default]
    Auto,
    Native,
    Generic,
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// In the kernel's receive path, after a socket buffer has been built. Slower.
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

/// Keeps the program on its interface until dropped.
#[derive(Debug)]
#[must_use = "dropping the attachment detaches the program"]
pub struct Attachment {
    link: OwnedFd,
    mode: Mode,
    native_refusal: Option<io::Error>,
    /// Another process needs the link too, so dropping this leaves it attached.
    pub is_shared: bool,
}

impl Attachment {
    pub(crate) fn new(
        program: BorrowedFd<'_>,
        ifindex: u32,
        request: ModeRequest,
    ) -> Result<Self, Error> {
        let attach = |mode, native_refusal| {
            link_when_free(program, ifindex, mode).map(|link| Self {
                link,
                mode,
                native_refusal,
                is_shared: false,
            })
        };
        let mut native_refusal = None;
        if request != ModeRequest::Generic {
            let error = match attach(Mode::Native, None) {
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
        attach(Mode::Generic, native_refusal).map_err(|error| {
            refusal_of_any_mode(&error, ifindex)
                .unwrap_or_else(|| Error::while_trying_to("attach the XDP program")(error))
        })
    }

    /// Takes a copy of another process's link.
    pub fn adopt(link: OwnedFd, mode: Mode) -> Self {
        Self {
            link,
            mode,
            native_refusal: None,
            is_shared: true,
        }
    }

    pub(crate) fn set_program(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        let attributes = [self.link.as_raw_fd() as u32, program.as_raw_fd() as u32];
        bpf(BPF_LINK_UPDATE, &attributes).map(drop)
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Why [`ModeRequest::Auto`] fell back to generic mode, if it did.
    pub fn native_refusal(&self) -> Option<&io::Error> {
        self.native_refusal.as_ref()
    }
}

impl AsFd for Attachment {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.link.as_fd()
    }
}

/// Closing the descriptor is not enough while a forked child still has a copy of it.
impl Drop for Attachment {
    fn drop(&mut self) {
        if !self.is_shared {
            let _ = bpf(BPF_LINK_DETACH, &[self.link.as_raw_fd() as u32]);
        }
    }
}

/// `attributes` are the start of `bpf_attr`, and hold no pointer. The kernel takes the rest as zero.
fn bpf(command: libc::c_int, attributes: &[u32]) -> io::Result<RawFd> {
    let (start, len) = (attributes.as_ptr(), size_of_val(attributes));
    // SAFETY: for the commands of this file the kernel only reads `attributes`, for the length given.
    match unsafe { libc::syscall(libc::SYS_bpf, command, start, len) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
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
        match link(program, ifindex, mode) {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                thread::sleep(BUSY_PAUSE);
            }
            result => return result,
        }
    }
}

fn link(program: BorrowedFd<'_>, ifindex: u32, mode: Mode) -> io::Result<OwnedFd> {
    let flags = match mode {
        Mode::Native => XDP_FLAGS_DRV_MODE,
        Mode::Generic => XDP_FLAGS_SKB_MODE,
    };
    let attributes = [program.as_raw_fd() as u32, ifindex, BPF_XDP, flags];
    let fd = bpf(BPF_LINK_CREATE, &attributes)?;
    // SAFETY: the call returned a new descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
