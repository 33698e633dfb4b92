//! What passes from one program to the next.

use std::cell::LazyCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::PathBuf;

use shunt_ipc::program::obstacle;

use super::Process;
use super::attachment::INTERFACE_VARIABLE;
use super::descriptors::{control, survives_exec};
use super::socket::Kind;
use crate::options::number_of_kernel;
use crate::table;

/// The next program knows its connection to the daemon by this value of `SO_RCVLOWAT`, which has
/// no effect on a packet socket.
const CONNECTION_MARK: c_int = 0x5348_554e;

pub type Variables = *const *const c_char;

/// Must live until the next program has started.
pub struct Environment {
    original: Variables,
    /// Empty if the original will do.
    changed: Vec<*const c_char>,
    added: Vec<CString>,
    connection: Option<OwnedFd>,
}

impl Environment {
    pub fn unchanged(original: Variables) -> Self {
        Self {
            original,
            changed: Vec::new(),
            added: Vec::new(),
            connection: None,
        }
    }

    pub fn variables(&self) -> Variables {
        match self.changed.is_empty() {
            true => self.original,
            false => self.changed.as_ptr(),
        }
    }
}

fn value_of<'a>(variable: &'a CStr, name: &str) -> Option<&'a [u8]> {
    (variable.to_bytes().strip_prefix(name.as_bytes()))?.strip_prefix(b"=")
}

fn library_path() -> Option<&'static [u8]> {
    // SAFETY: all zeros are a valid `Dl_info`, and the loader keeps the name while we are loaded.
    unsafe {
        let mut info = std::mem::zeroed();
        let found = libc::dladdr(library_path as *const _, &mut info) != 0;
        found.then(|| CStr::from_ptr(info.dli_fname).to_bytes())
    }
}

impl Process {
    /// Finds the listeners and the connection that the last program left.
    pub(super) fn adopt_inherited(&mut self) {
        let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten();
        let numbers = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        for fd in Vec::from_iter(numbers) {
            match number_of_kernel(fd, (libc::SOL_SOCKET, libc::SO_RCVLOWAT)) {
                Some(CONNECTION_MARK) if control(fd, libc::F_SETFD, libc::FD_CLOEXEC).is_ok() => {
                    // SAFETY: the program does not know of the descriptor.
                    let connection = unsafe { OwnedFd::from_raw_fd(fd) };
                    self.attachment.inherited = Some(table::make_private(connection));
                    self.attachment.has_changed_user = true;
                }
                Some(_) if !table::has(fd) => {
                    let listener = self.adopt(fd);
                    self.adopted.extend(listener);
                }
                _ => {}
            }
        }
    }

    /// Relays the streams that the next program will inherit. `find` gives that program's file.
    ///
    /// # Safety
    /// `original` is null or an environment.
    pub unsafe fn before_exec(
        &mut self,
        find: impl Fn() -> Option<PathBuf>,
        original: Variables,
    ) -> Environment {
        let inherited = (self.sockets).ids(|it| it.descriptors.iter().any(|fd| survives_exec(*fd)));
        let mut passes_listener = false;
        let cannot_attach = LazyCell::new(|| find().as_deref().and_then(obstacle).is_some());
        for id in inherited {
            if matches!(&self.sockets[id].kind, Kind::Listening(it) if !it.is_served)
                && *cannot_attach
            {
                // This cannot fail for a listener.
                let _ = self.fall_back(id);
            }
            passes_listener |= matches!(self.sockets[id].kind, Kind::Listening(_));
            // A stream that cannot be relayed has ended.
            let _ = self.share(id);
        }
        // SAFETY: the caller's promise. The list ends with a null.
        let variables = Vec::from_iter((0..).map_while(|index| unsafe {
            let variable = original
                .as_ref()
                .and(original.wrapping_add(index).as_ref())?;
            (!variable.is_null()).then(|| CStr::from_ptr(*variable))
        }));
        let mut environment = Environment::unchanged(original);
        let is_kept = (variables.iter()).any(|it| value_of(it, INTERFACE_VARIABLE).is_some());
        if !is_kept && passes_listener {
            self.add_library(&variables, &mut environment);
        }
        if (is_kept || passes_listener) && self.attachment.has_changed_user {
            environment.connection = self.spare_connection();
        }
        environment
    }

    /// A program that gets a listener needs the library to see the daemon's connections.
    fn add_library(&self, variables: &[&CStr], environment: &mut Environment) -> Option<()> {
        let (interface, library) = (self.attachment.interface.as_ref()?, library_path()?);
        let others = variables.iter().find_map(|it| value_of(it, "LD_PRELOAD"));
        let separator = if others.is_some() { &b":"[..] } else { b"" };
        let preload = [b"LD_PRELOAD=", library, separator, others.unwrap_or(b"")].concat();
        let ours = format!(
            "{INTERFACE_VARIABLE}={}:{}",
            interface.index, interface.name
        );
        environment.added = vec![CString::new(preload).ok()?, CString::new(ours).ok()?];
        let kept = (variables.iter()).filter(|it| value_of(it, "LD_PRELOAD").is_none());
        let all =
            (kept.map(|it| it.as_ptr())).chain(environment.added.iter().map(|it| it.as_ptr()));
        environment.changed = Vec::from_iter(all.chain([std::ptr::null()]));
        Some(())
    }

    fn spare_connection(&mut self) -> Option<OwnedFd> {
        let connection = self.attach()?.spare_connection();
        self.rearm();
        let connection = connection.ok()?;
        let (fd, mark) = (connection.as_raw_fd(), CONNECTION_MARK);
        let (level, name) = (libc::SOL_SOCKET, libc::SO_RCVLOWAT);
        // SAFETY: the value has the length that we state.
        unsafe { libc::setsockopt(fd, level, name, (&raw const mark).cast(), 4) };
        control(fd, libc::F_SETFD, 0).ok()?;
        Some(connection)
    }
}
