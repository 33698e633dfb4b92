//! Starting programs, and changing user or network.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{AT_FDCWD, gid_t, pid_t, uid_t};
use shunt_ipc::program;

use super::note;
use crate::outcome::{errno, set_errno};
use crate::process::{Call, Environment, Variables};

type Text = *const c_char;
type Words = *const Text;

unsafe extern "C" {
    static mut environ: Variables;
}

pub fn own_variables() -> Variables {
    // SAFETY: a program does not change its environment while it starts another.
    unsafe { environ }
}

/// The ways in which a call names its program.
#[derive(Clone, Copy)]
enum Program {
    /// Relative to a folder's descriptor. With an empty path, the descriptor is the program's.
    At(c_int, Text),
    /// It is searched for in `PATH`.
    Named(Text),
}

const SHELL: Program = Program::At(AT_FDCWD, c"/bin/sh".as_ptr());

impl Program {
    unsafe fn find(self) -> Option<PathBuf> {
        let (Self::At(_, text) | Self::Named(text)) = self;
        // SAFETY: the program passes a C string.
        let text = OsStr::from_bytes(unsafe { CStr::from_ptr(text.as_ref()?) }.to_bytes());
        match self {
            Self::Named(_) => program::find(text).ok(),
            Self::At(AT_FDCWD, _) => Some(text.into()),
            Self::At(fd, _) if text.is_empty() => Some(format!("/proc/self/fd/{fd}").into()),
            Self::At(fd, _) => Some(Path::new(&format!("/proc/self/fd/{fd}")).join(text)),
        }
    }
}

unsafe fn starting<T>(
    program: Program,
    variables: Variables,
    start: impl FnOnce(Variables) -> T,
) -> T {
    // SAFETY: the path and the environment are the program's.
    let environment =
        Call::run(|call| Ok(unsafe { call.before_exec(|| program.find(), variables) }));
    let environment = environment.unwrap_or_else(|_| Environment::unchanged(variables));
    let (result, error) = (start(environment.variables()), errno());
    drop(environment);
    set_errno(error);
    result
}

fn changing_user(real: impl FnOnce() -> c_int) -> c_int {
    note(|call| call.before_changing_user());
    real()
}

fn changing_network(real: impl FnOnce() -> c_int) -> c_int {
    let result = real();
    if result == 0 {
        note(|call| call.after_changing_network());
    }
    result
}

wrap! { real;
    // The child of a true `vfork` would change its parent's sockets.
    fn vfork() -> pid_t
    where true => libc::fork();

    fn execve(path: Text, words: Words, variables: Variables) -> c_int
    where true => starting(Program::At(AT_FDCWD, path), variables, |it| next(path, words, it));

    fn execvpe(name: Text, words: Words, variables: Variables) -> c_int
    where true => starting(Program::Named(name), variables, |it| next(name, words, it));

    fn fexecve(fd: c_int, words: Words, variables: Variables) -> c_int
    where true => starting(Program::At(fd, c"".as_ptr()), variables, |it| next(fd, words, it));

    fn execveat(folder: c_int, path: Text, words: Words, variables: Variables, flags: c_int) -> c_int
    where true => starting(Program::At(folder, path), variables, |it| {
        next(folder, path, words, it, flags)
    });

    fn execv(path: Text, words: Words) -> c_int
    where true => execve(path, words, own_variables());

    fn execvp(name: Text, words: Words) -> c_int
    where true => execvpe(name, words, own_variables());

    fn posix_spawn(
        child: *mut pid_t, path: Text, actions: *const c_void, settings: *const c_void,
        words: Words, variables: Variables
    ) -> c_int
    where true => starting(Program::At(AT_FDCWD, path), variables, |it| {
        next(child, path, actions, settings, words, it)
    });

    fn posix_spawnp(
        child: *mut pid_t, name: Text, actions: *const c_void, settings: *const c_void,
        words: Words, variables: Variables
    ) -> c_int
    where true => starting(Program::Named(name), variables, |it| {
        next(child, name, actions, settings, words, it)
    });

    fn system(command: Text) -> c_int
    where true => starting(SHELL, own_variables(), |_| real());

    fn popen(command: Text, mode: Text) -> *mut libc::FILE
    where true => starting(SHELL, own_variables(), |_| real());

    fn setuid(user: uid_t) -> c_int where true => changing_user(real);
    fn seteuid(user: uid_t) -> c_int where true => changing_user(real);
    fn setreuid(user: uid_t, effective: uid_t) -> c_int where true => changing_user(real);
    fn setresuid(user: uid_t, effective: uid_t, saved: uid_t) -> c_int where true => changing_user(real);
    fn setgid(group: gid_t) -> c_int where true => changing_user(real);
    fn setegid(group: gid_t) -> c_int where true => changing_user(real);
    fn setregid(group: gid_t, effective: gid_t) -> c_int where true => changing_user(real);
    fn setresgid(group: gid_t, effective: gid_t, saved: gid_t) -> c_int where true => changing_user(real);

    fn setns(fd: c_int, kinds: c_int) -> c_int
    where kinds == 0 || kinds & libc::CLONE_NEWNET != 0 => changing_network(real);

    fn unshare(kinds: c_int) -> c_int
    where kinds & libc::CLONE_NEWNET != 0 => changing_network(real);
}
