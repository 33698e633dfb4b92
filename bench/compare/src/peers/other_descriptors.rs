//! Times `read` and `write` on descriptors that are no sockets, under `shunt run`.
//!
//! One process calls the preload library's functions and the C library's in turn, since two
//! processes differ by more than the cost that is measured.

use std::ffi::{CStr, c_int, c_void};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::time::Instant;

const CALLS: u32 = 2_000;
const ROUNDS: usize = 101;

type ByteCall = unsafe extern "C" fn(c_int, *mut c_void, usize) -> isize;

/// Prints the nanoseconds of a read and of a write, each with the library and without, as JSON.
pub(super) fn measure() -> io::Result<()> {
    // With a listener, the library is in use and cannot take a short cut.
    let _listener = std::net::TcpListener::bind(("0.0.0.0", super::HTTP_PORT))?;
    let file = File::options().read(true).write(true).open("/dev/zero")?;
    let nanos = [compare(c"read", &file)?, compare(c"write", &file)?];
    writeln!(io::stdout(), "{}", serde_json::to_string(&nanos)?)
}

fn compare(name: &CStr, file: &File) -> io::Result<[f64; 2]> {
    // SAFETY: the names are C strings, and both functions have the shape of a `ByteCall`.
    let functions = unsafe {
        let libc = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_NOW);
        [libc::RTLD_DEFAULT, libc].map(|library| {
            let address = libc::dlsym(library, name.as_ptr());
            std::mem::transmute::<*mut c_void, Option<ByteCall>>(address)
        })
    };
    let functions = match functions {
        [Some(ours), Some(plain)] if !std::ptr::fn_addr_eq(ours, plain) => [ours, plain],
        _ => return Err(io::Error::other("the preload library is not loaded")),
    };
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (function, samples) in functions.iter().zip(&mut samples) {
            let (start, mut byte) = (Instant::now(), 0u8);
            for _ in 0..CALLS {
                // SAFETY: the buffer has the one byte that the call is told of.
                if unsafe { function(file.as_raw_fd(), (&raw mut byte).cast(), 1) } != 1 {
                    return Err(io::Error::last_os_error());
                }
            }
            samples.push(start.elapsed());
        }
    }
    Ok(samples.map(|mut samples| {
        samples.sort();
        samples[ROUNDS / 2].as_nanos() as f64 / f64::from(CALLS)
    }))
}
