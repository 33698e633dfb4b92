//! Taking the client through a `fork`, with no work for each stream.
//!
//! The child gets a connection of its own to each daemon. A daemon keeps a stream open while any
//! process holds it, and knows which streams a child holds by counting the parent's forks.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};

use super::attachment::{Client, Control, Endpoints, new_poller};
use super::connecting::Connecting;
use super::listener::Listener;
use super::observer::{Observer, lock};
use super::session::Session;
use crate::channel::Interest;
use crate::control::Request;

/// Holds the client's locks across the `fork`. The parent drops it afterwards. No other thread
/// may be using a listener meanwhile.
pub struct Fork<'a, O: Observer> {
    client: &'a Client<O>,
    sessions: Vec<Session>,
    control: MutexGuard<'a, Control>,
    listeners: MutexGuard<'a, HashMap<u32, Arc<Listener<O>>>>,
    connecting: MutexGuard<'a, HashMap<u32, Arc<Connecting<O>>>>,
    endpoints: MutexGuard<'a, Endpoints<O>>,
}

impl<O: Observer> Client<O> {
    pub fn prepare_fork(&self) -> Fork<'_, O> {
        let mut control = lock(&self.control);
        let (mut asked, mut sessions) = (Vec::new(), Vec::new());
        while let Some(parent) =
            (control.sessions.iter_mut()).find(|it| !asked.contains(&it.daemon))
        {
            asked.push(parent.daemon);
            let reply = parent.request(&Request::Fork { inherits: true }, &[]);
            // The daemon counts each request, even one that it refuses.
            parent.forks.fetch_add(1, Relaxed);
            let child = reply.and_then(|mut reply| {
                let socket = reply.descriptors.pop().ok_or(io::ErrorKind::InvalidData)?;
                Session::new(socket, &reply.message)
            });
            sessions.extend(child.map(|child| Session {
                has_moved: parent.has_moved,
                ..child
            }));
            self.settle(&mut control);
        }
        Fork {
            client: self,
            sessions,
            control,
            listeners: lock(&self.listeners),
            connecting: lock(&self.connecting),
            endpoints: lock(&self.endpoints),
        }
    }
}

impl<O: Observer> Fork<'_, O> {
    /// Call in the child. Its listeners work at once, and want no connections. Its streams
    /// [need a relay](super::NEEDS_RELAY), and must be [released](Client::release) when closed.
    pub fn finish_in_child(mut self) -> io::Result<()> {
        let client = self.client;
        // The streams of a channel that has ended can be read as they are.
        for endpoint in std::mem::replace(&mut *self.endpoints, Arc::new([])).iter() {
            endpoint.is_inherited.store(true, Relaxed);
        }
        self.connecting.clear();
        for listener in self.listeners.values() {
            let mut queue = lock(&listener.queue);
            queue.offers.clear();
            queue.interest = Interest::None;
        }
        client.is_active.store(false, Relaxed);
        *self.control = Control::default();
        // The poller is shared with the parent until it is replaced.
        let (poller, number) = (new_poller()?, client.poller.0.as_raw_fd());
        // SAFETY: both descriptors are ours, and the second stays open, as another epoll set.
        if unsafe {
            libc::syscall(
                libc::SYS_dup3,
                poller.0.as_raw_fd(),
                number,
                libc::O_CLOEXEC,
            )
        } < 0
        {
            return Err(io::Error::last_os_error());
        }
        for session in self.sessions {
            client.add_session(&mut self.control, session)?;
        }
        client.settle(&mut self.control);
        Ok(())
    }
}
