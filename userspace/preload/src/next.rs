//! Finding the function that one of ours hides.

use std::ffi::c_void;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

/// The next definition of a function, as in `next!(close: fn(c_int) -> c_int)`. A cancelled thread
/// unwinds from it.
macro_rules! next {
    ($name:ident: fn $arguments:tt -> $result:ty) => {{
        static ADDRESS: std::sync::atomic::AtomicPtr<std::ffi::c_void> =
            std::sync::atomic::AtomicPtr::new(std::ptr::null_mut());
        type Function = unsafe extern "C-unwind" fn $arguments -> $result;
        let address = $crate::next::find(&ADDRESS, concat!(stringify!($name), "\0"));
        std::mem::transmute::<*mut std::ffi::c_void, Function>(address)
    }};
}
pub(crate) use next;

/// `name` ends with a zero.
#[inline]
pub fn find(cache: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    let address = cache.load(Relaxed);
    if address.is_null() {
        return look_up(cache, name);
    }
    address
}

#[cold]
fn look_up(cache: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    // SAFETY: the name ends with a zero.
    let address = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()) };
    if address.is_null() {
        return missing as *mut c_void;
    }
    cache.store(address, Relaxed);
    address
}

/// For a program that found our wrapper with `dlsym`, on a libc that is older than the function.
extern "C" fn missing() -> isize {
    crate::outcome::set_errno(libc::ENOSYS);
    -1
}
