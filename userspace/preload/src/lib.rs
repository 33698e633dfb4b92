//! Internal to Shunt: the library that `shunt run` loads into a program.
//!
//! It replaces libc's socket calls. Each call is either served through the daemon or handed to the
//! kernel, and the program sees what it would see on Linux.
//!
//! | Module | Job |
//! |---|---|
//! | `wrappers` | The exported functions, which only unpack their arguments |
//! | `process` | The process's sockets and epoll sets, under one lock |
//! | `table` | Which descriptors are ours, without that lock |
//! | `signals` | Keeps the program's signal handlers from running inside the library |
//! | `options`, `address` | Socket options and addresses, in the kernel's formats |
//! | `lock`, `next`, `outcome` | The lock, libc's own functions, and how a call ends |

// `read`, `write` and `close` must unwind when a thread is cancelled, which later compilers query.
#![allow(unknown_lints, invalid_runtime_symbol_definitions)]

mod address;
mod lock;
mod next;
mod options;
mod outcome;
mod process;
mod signals;
mod table;
mod wrappers;

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

extern "C" fn on_load() {
    // A panic must not unwind into the program.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("libshunt_preload.so: {panic}");
        std::process::abort();
    }));
    process::start();
}
