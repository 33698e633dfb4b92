//! `execl` and `dprintf`, whose argument lists stable Rust cannot read.

use std::arch::naked_asm;
use std::ffi::{c_char, c_int};

use super::programs::{execve, execvpe, own_variables};
use super::share;
use crate::next::next;

/// Defines a function that passes its first argument to `$target`, and then the address of the
/// rest. It stores those that are in registers just below those on the stack.
macro_rules! with_list {
    ($name:ident, $target:ident) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            naked_asm!(
                "pop r11; push r9; push r8; push rcx; push rdx; push rsi",
                "mov rsi, rsp; push r11; call {}",
                "pop r11; add rsp, 40; push r11; ret",
                sym $target,
            );
            #[cfg(target_arch = "aarch64")]
            naked_asm!(
                "stp x29, x30, [sp, -80]!",
                "stp x0, x1, [sp, 16]; stp x2, x3, [sp, 32]",
                "stp x4, x5, [sp, 48]; stp x6, x7, [sp, 64]",
                "add x1, sp, 24; bl {}",
                "ldp x29, x30, [sp], 80; ret",
                sym $target,
            );
        }
    };
}

/// Defines a function that shares the descriptor in its first argument, and then jumps to libc's
/// function with every argument in place.
macro_rules! after_sharing {
    ($name:ident) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            naked_asm!(
                "push rax; push rdi; push rsi; push rdx; push rcx; push r8; push r9; sub rsp, 128",
                ".irp n, 0,1,2,3,4,5,6,7; movups [rsp + 16 * \\n], xmm\\n; .endr",
                "call {}; mov r11, rax",
                ".irp n, 0,1,2,3,4,5,6,7; movups xmm\\n, [rsp + 16 * \\n]; .endr",
                "add rsp, 128; pop r9; pop r8; pop rcx; pop rdx; pop rsi; pop rdi; pop rax; jmp r11",
                sym $name::prepare,
            );
            #[cfg(target_arch = "aarch64")]
            naked_asm!(
                "stp x29, x30, [sp, -208]!",
                ".irp n, 0,1,2,3,4,5,6,7; str x\\n, [sp, 16 + 8 * \\n]; str q\\n, [sp, 80 + 16 * \\n]; .endr",
                "bl {}; mov x16, x0",
                ".irp n, 0,1,2,3,4,5,6,7; ldr x\\n, [sp, 16 + 8 * \\n]; ldr q\\n, [sp, 80 + 16 * \\n]; .endr",
                "ldp x29, x30, [sp], 208; br x16",
                sym $name::prepare,
            );
        }

        mod $name {
            use super::*;

            pub extern "C" fn prepare(fd: c_int) -> usize {
                share(fd);
                // SAFETY: the function is not called by this signature.
                unsafe { next!($name: fn() -> ()) as usize }
            }
        }
    };
}

with_list!(execl, exec_path);
with_list!(execlp, exec_name);
with_list!(execle, exec_with_variables);
after_sharing!(dprintf);
after_sharing!(__dprintf_chk);

unsafe extern "C" fn exec_path(path: *const c_char, words: *const *const c_char) -> c_int {
    // SAFETY: the arguments are the program's.
    unsafe { execve(path, words, own_variables()) }
}

unsafe extern "C" fn exec_name(name: *const c_char, words: *const *const c_char) -> c_int {
    // SAFETY: the arguments are the program's.
    unsafe { execvpe(name, words, own_variables()) }
}

unsafe extern "C" fn exec_with_variables(
    path: *const c_char,
    words: *const *const c_char,
) -> c_int {
    // SAFETY: the arguments are the program's, and the environment follows the words' null.
    unsafe {
        let count = (0..).take_while(|it| !(*words.add(*it)).is_null()).count();
        execve(path, words, (*words.add(count + 1)).cast())
    }
}
