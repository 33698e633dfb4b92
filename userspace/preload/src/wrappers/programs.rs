//! Starting programs, and changing user or network.

use std::ffi::{c_char, c_int, c_void};

use libc::{gid_t, pid_t, uid_t};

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

unsafe fn starting<T>(variables: Variables, start: impl FnOnce(Variables) -> T) -> T {
    // SAFETY: the environment is the program's.
    let environment = Call::run(|call| Ok(unsafe { call.before_exec(variables) }));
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
    where true => starting(variables, |it| next(path, words, it));

    fn execvpe(name: Text, words: Words, variables: Variables) -> c_int
    where true => starting(variables, |it| next(name, words, it));

    fn fexecve(fd: c_int, words: Words, variables: Variables) -> c_int
    where true => starting(variables, |it| next(fd, words, it));

    fn execveat(folder: c_int, path: Text, words: Words, variables: Variables, flags: c_int) -> c_int
    where true => starting(variables, |it| next(folder, path, words, it, flags));

    fn execv(path: Text, words: Words) -> c_int
    where true => execve(path, words, own_variables());

    fn execvp(name: Text, words: Words) -> c_int
    where true => execvpe(name, words, own_variables());

    fn posix_spawn(
        child: *mut pid_t, path: Text, actions: *const c_void, settings: *const c_void,
        words: Words, variables: Variables
    ) -> c_int
    where true => starting(variables, |it| next(child, path, actions, settings, words, it));

    fn posix_spawnp(
        child: *mut pid_t, name: Text, actions: *const c_void, settings: *const c_void,
        words: Words, variables: Variables
    ) -> c_int
    where true => starting(variables, |it| next(child, name, actions, settings, words, it));

    fn system(command: Text) -> c_int
    where true => starting(own_variables(), |_| real());

    fn popen(command: Text, mode: Text) -> *mut libc::FILE
    where true => starting(own_variables(), |_| real());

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
