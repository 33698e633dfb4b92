//! Taking the process through a `fork`, with no work for each socket.

use std::cell::UnsafeCell;

use shunt_ipc::client::Fork;

use super::Process;
use super::call::{Call, set_active};
use super::socket::Watch;
use crate::outcome::{errno, set_errno};
use crate::signals::is_inside;

/// The locks that are held from before a fork until after it.
struct Held(UnsafeCell<Option<(Option<Fork<'static, Watch>>, Call)>>);

// SAFETY: only the thread that has the process's lock reaches it.
unsafe impl Sync for Held {}

static HELD: Held = Held(UnsafeCell::new(None));

impl Process {
    pub(super) fn watch_forks(&self) {
        // An allocator registers its handlers when it is first used. Ours allocate, so they must
        // be registered later, which makes them run while the allocator is unlocked.
        drop(std::hint::black_box(Box::new(0)));
        // SAFETY: the functions live as long as the process.
        unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
    }
}

extern "C" fn prepare() {
    if let Some(mut call) = Call::enter() {
        // The children that serve an inherited listener may come and go.
        for id in std::mem::take(&mut call.adopted) {
            if call.sockets.get(id).is_some() {
                call.offers(id);
            }
        }
        if call.attachment.inherited.is_some() {
            call.attach();
        }
        call.forks += 1;
        let fork = call.attachment.client.map(|client| client.prepare_fork());
        // SAFETY: see `Held`.
        unsafe { *HELD.0.get() = Some((fork, call)) };
    }
}

fn take_held() -> Option<(Option<Fork<'static, Watch>>, Call)> {
    // SAFETY: see `Held`. A thread that is inside the library here has the lock.
    is_inside().then(|| unsafe { (*HELD.0.get()).take() })?
}

extern "C" fn in_parent() {
    let saved = errno();
    if let Some((fork, mut call)) = take_held() {
        drop(fork);
        call.rearm();
    }
    set_errno(saved);
}

extern "C" fn in_child() {
    let Some((fork, mut call)) = take_held() else {
        return;
    };
    call.generation += 1;
    for id in call.sleepers.forget_all() {
        (call.sockets.get(id).into_iter()).for_each(|socket| socket.waiters.clear());
    }
    // Without a poller of its own, the child would take its parent's events.
    set_active(fork.is_none_or(|fork| fork.finish_in_child().is_ok()));
}
